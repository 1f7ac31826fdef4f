"""Compiling, chunking, devices, progress, checks of arguments and users' functions. It knows no physics."""

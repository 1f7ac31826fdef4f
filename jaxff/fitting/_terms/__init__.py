"""The kinds of datum in a fit. They lay out the data, and take every formula from the layers below."""

"""Small files of each format that jaxff reads, written from the formats' descriptions."""

import struct
import zlib

import numpy as np

BINS = np.random.default_rng(0).normal([0.4, 0.5], 0.02, (12, 2))


def sigmond(columns, *, order="<", bins=False, checksums=False, more=""):
    """`columns` maps (name, index, is imaginary[, is simple]) to values. A name of None stands for a correlator."""
    count = len(next(iter(columns.values()))) - 1
    header = b"<SigmondBinsFile/>" if bins else f"<Bootstrapper><NumberResamplings>{count}</NumberResamplings>".encode()
    header += more.encode()
    body, keys, positions = (b"Y" if checksums else b"N") + struct.pack(order + "I", len(header)) + header, b"", []
    for (name, index, is_imaginary, *is_simple), values in columns.items():
        positions.append(8 + len(body))
        record = struct.pack(f"{order}QI{len(values)}d", 4 + 8 * len(values), len(values), *values)
        body += record + (struct.pack(order + "I", zlib.crc32(record)) if checksums else b"")
        text = (name or "op").encode()
        words = [int.from_bytes(text[n : n + 4].rjust(4), "big") for n in range(0, len(text), 4)]
        flags = index << 3 | 4 | 2 * (not any(is_simple)) | is_imaginary if name else 16
        keys += struct.pack(order + "24I", 1 + len(words), flags, *words, *[0] * (22 - len(words)))
    index = struct.pack(order + "QQ", len(columns), 96) + keys + struct.pack(f"{order}{len(columns)}Q", *positions)
    identifier = (b"Sigmond--BinsFile" if bins else b"Sigmond--SamplingsFile").ljust(32)
    return (b"L" if order == "<" else b"B") + identifier + struct.pack(order + "Q", 8 + len(body)) + body + index


def jack(values):
    return f"{len(values)} 1 0 0 1\n" + "".join(f" 0 {value:.17g}\n" for value in values)


def table(rows, header="000/T1u/0,000/T1u/1"):
    return header + "\n" + "".join(",".join(f"{value:.17g}" for value in row) + "\n" for row in rows)


def xml_levels():
    keys = [f"<V>16</V><d>0 0 1</d><irrep>A1</irrep><level_num>{n}</level_num>" for n in (0, 3)]
    data = "".join(
        f"<elem><Key>{key}</Key><Val><value>{value}</value><error>{value / 100}</error></Val></elem>"
        for key, value in zip(keys, (2.0, 3.0), strict=True)
    )
    correlation = f"<elem><Key><First>{keys[0]}</First><Second>{keys[1]}</Second></Key><Val>0.5</Val></elem>"
    volume = f"<elem><Key>V16</Key><Val><DATA>{data}</DATA><CORR>{correlation}</CORR></Val></elem>"
    return f'<?xml version="1.0"?>\n<Ecm_data><Energy_Levels>{volume}</Energy_Levels></Ecm_data>\n'


def hadspec_levels(*, log):
    """Two volumes. A log has other means, the errors 0.002 and 0.003 in its brackets, and correlations of 0.5."""
    text = "----> reading energy level list\n" if log else ""
    for volume in (16, 20):
        names = f"V{volume}_d000_A1p_#0", f"V{volume}_d011_B1_#2"
        if log:
            text += f"****\n** ensem = V{volume}\n****\n\n"
            text += f"  {names[0]} ::  0.2001 +/-  0.0020 [[ 0.0020 ]] ::  KK:KK\n"
            text += f"  {names[1]} ::  0.3001 +/-  0.0025 [[ 0.0030 ]] ::  KK:KK\n\n  1.00  0.50\n        1.00\n\n"
        else:
            text += f"{names[0]}  ecm = 0.2 +/- 0.00204  kcm_sq = 0.1 +/- 0.01\n"
            text += f"{names[1]}  ecm = 0.3 +/- 0.00306  kcm_sq = 0.2 +/- 0.01\n"
    return text


def written(path, content):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path

"""Small CGGTTS files, laid out by the widths of the specification."""

FIRST_LINES = {"01": "GGTTS GPS DATA FORMAT VERSION = 01", "2E": "CGGTTS     GENERIC DATA FORMAT VERSION = 2E"}
HEADINGS = {
    "01": "PRN CL  MJD  STTIME TRKL ELV AZTH   REFSV      SRSV     REFGPS    SRGPS  DSG IOE MDTR SMDT MDIO SMDI CK",
    "2E": "SAT CL  MJD  STTIME TRKL ELV AZTH   REFSV      SRSV     REFSYS    SRSYS  DSG IOE MDTR SMDT MDIO SMDI "
    "MSIO SMSI ISG FR HC FRC CK",
}


def summed(text):
    return f"{text}{sum(text.replace(chr(10), '').encode()) % 256:02X}"


def track(sv, start_s, refsv, signal="L3P", elevation=450, refsys=301, length_s=780):
    """`start_s` counts from MJD 60302, which is 24 December 2023. With no signal, it is of version 01."""
    day, second = divmod(start_s, 86400)
    start = f"{60302 + day} {second // 3600:02d}{second // 60 % 60:02d}{second % 60:02d}"
    line = f"{sv:>3} FF {start} {length_s:4} {elevation:3} 1405 {refsv:>11}     +5 {refsys:>11}     +0    6 001 "
    return summed(line + " 159   +1   90   +1 " + (f"  90   +1   2  0  0 {signal:>3} " if signal else ""))


def cggtts(tracks, version="2E", lab="XLAB", receiver=""):
    named = f"RCVR = {receiver}\n" if receiver else ""
    header = summed(f"{FIRST_LINES[version]}\nREV DATE = 2023-01-01\n{named}LAB = {lab}\nREF = UTC(X)\nCKSUM = ")
    return "\n".join([header, "", HEADINGS[version], "             hhmmss  s  .1dg .1dg    .1ns", *tracks, ""])

"""What the sealed log costs, and how fast an archive is audited, on one core and on a cluster."""

from benchmarks.audits import archives, log


def main() -> None:
    log.main()
    archives.main()

"""cacd-bootstrap's entry point."""

from cacd_node.process.launch import launch


def main() -> None:
    launch("cacd_bootstrap.runtime.daemon")


if __name__ == "__main__":
    main()

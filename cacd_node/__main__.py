"""cacd-node's entry point."""

from cacd_node.process.launch import launch


def main() -> None:
    launch("cacd_node.runtime.daemon")


if __name__ == "__main__":
    main()

# The command of the coordinator's container.
source "${0%/*}/supervise.sh"

supervise "${0%/*}/publisher.py" cacd-bootstrap "$@"

# The command of a peer's container.
source "${0%/*}/supervise.sh"

token=/var/lib/cacd-join/token

# Compose tells a replica its number only through the engine's DNS, as in project-node-7.network.
# /etc/hosts would answer first, with the container's id.
replica_name() {
    local address container
    read -r address _ < <(getent -s files hosts "$HOSTNAME")
    [[ $address ]] && read -r _ container _ < <(getent -s dns hosts "$address")
    if [[ $container =~ [-_]node[-_]([0-9]+)(\.|$) ]]; then
        echo "node-${BASH_REMATCH[1]}"
    else
        echo "$HOSTNAME"
    fi
}

trap 'exit 0' TERM INT
[[ -s $token ]] || echo "waiting for the bootstrap service to write $token" >&2
until [[ -s $token ]]; do sleep 0.5; done

# With a name given, a restarted replica waits for its own instead of taking one with a suffix.
supervise "${0%/*}/traffic.py" cacd-node --name "$(replica_name)" --token-file $token "$@"

# supervise HELPER DAEMON [ARGUMENT...] runs a daemon, and a Python script beside it.
#
# The container ends with the daemon, and with its status. A helper that crashes is started again,
# because ending the daemon would lose its inbox. A helper's status 0 means that it has nothing to
# do, and 2 that a setting is wrong, which ends the container.

supervise() {
    local script=$1 daemon= helper= stopping= verdict= status
    shift
    trap 'stopping=1; kill $helper $daemon 2>/dev/null' TERM INT
    "$@" &
    daemon=$!
    python "$script" &
    helper=$!

    # Bash forgets a job that ended while it was not waiting, so ask who lives rather than who died.
    while [[ -z $stopping ]] && kill -0 $daemon 2>/dev/null; do
        if [[ -z $helper ]] || kill -0 $helper 2>/dev/null; then
            wait -n
            continue
        fi
        wait $helper
        status=$? helper=
        if ((status == 2)); then
            stopping=1 verdict=2
        elif ((status != 0)); then
            echo "${script##*/} ended with status $status; starting it again" >&2
            (sleep 2 && exec python "$script") &
            helper=$!
        fi
    done

    trap '' TERM INT
    kill $helper $daemon 2>/dev/null
    wait $daemon
    status=$?
    # The signal may have come before the daemon had a handler for it.
    [[ $stopping && $status == 143 ]] && status=0
    exit "${verdict:-$status}"
}

# The health check: asks /readyz on the given port, and prints the answer. It starts no process.
set -eu

exec 3<>"/dev/tcp/127.0.0.1/${1:?give the port}"
printf 'GET /readyz HTTP/1.0\r\n\r\n' >&3
mapfile -t answer <&3
echo "${answer[-1]}"
[[ ${answer[0]} == HTTP/*" 200 "* ]]

# shellcheck shell=bash disable=SC2154
# docker/compose.yaml, with all its profiles.

part_compose() {
    local compose=(docker compose) services=(proxy api valkey fleet-a fleet-b prometheus)
    docker compose version >/dev/null 2>&1 || { from_conda docker-compose docker-compose && compose=(docker-compose); }
    expect "the file is valid" 'status 0' status_of "${compose[@]}" -f docker/compose.yaml --profile '*' config --quiet
    expect "with no profile it is the proxy and the API" $'^(api\nproxy|proxy\napi)$' \
        "${compose[@]}" -f docker/compose.yaml config --services
    expect "every port is on loopback" '^ *host_ip: 127.0.0.1$' published_addresses "${compose[@]}"

    # The same file, on free ports and the image that is already built.
    sed -E "s#build: \.\.#image: $IMAGE#; s#(127\.0\.0\.1):[0-9]+:#\1::#g; s#- (\.\.?/)#- $PWD/docker/\1#" \
        docker/compose.yaml >"$scratch/compose.yaml"
    if [[ $ENGINE == docker ]]; then
        services+=(grafana)
    else
        echo "not run, for want of a stand-in: Grafana"
        make_services
        sed -E -i "s#docker.io/[a-z]+/(valkey|prometheus):.*#$STAND_IN-\1#" "$scratch/compose.yaml"
        from_pypi podman-compose 1.6.0
        compose=(podman-compose --in-pod false)
    fi
    STALEWAY_ADMIN_TOKEN='' "${compose[@]}" -f "$scratch/compose.yaml" -p "$RUN" --profile fleet --profile monitoring \
        up --detach "${services[@]}" >/dev/null
    try_services
    [[ $ENGINE != docker ]] || try_grafana
}

# Each address once. A port that names none shows as its bare `mode`.
published_addresses() {
    "$@" -f docker/compose.yaml --profile '*' config | grep -A1 'mode: ingress' | grep -vE 'mode: ingress|^--$' | sort -u
}

container_of() {
    engine ps --quiet --filter "label=com.docker.compose.project=$RUN" --filter "label=com.docker.compose.service=$1"
}

# at SERVICE PORT PATH [CURL FLAG...]
at() {
    get "$(url_of "$(container_of "$1")" "$2")$3" "${@:4}"
}

try_services() {
    eventually "the proxy is healthy" '^healthy' health_of "$(container_of proxy)"
    eventually "a miss" 'fwd=uri-miss; stored' at proxy 8080 /weather/oslo
    expect "a hit" 'staleway; hit' at proxy 8080 /weather/oslo
    expect "the host gets the dashboard" '^HTTP/1.1 200.*text/html' at proxy 9180 /
    expect "its data needs the token" '^HTTP/1.1 401' at proxy 9180 /api/entries
    expect "and comes with it" /weather/oslo at proxy 9180 /api/entries --oauth2-bearer example

    eventually "the fleet shares what one member fetched" 'staleway; (hit|.*collapsed)' fetch_through_both
    eventually "Prometheus scrapes all three proxies" '"3"\]' \
        at prometheus 9090 /api/v1/query --data-urlencode 'query=sum(up{job="staleway"})'
    expect "and has the alert rules" '"type":"alerting"' at prometheus 9090 /api/v1/rules
}

# A new path each time, lest the second member hit on a fetch of its own.
fetch_through_both() {
    local path=/prices/$SECONDS-$RANDOM
    at fleet-a 8080 "$path" >/dev/null && at fleet-b 8080 "$path"
}

try_grafana() {
    eventually "Grafana has the dashboard" '"type":"dash-db"' at grafana 3000 /api/search
    eventually "and reaches Prometheus" '"status":"success"' \
        at grafana 3000 '/api/datasources/proxy/uid/prometheus/api/v1/query?query=up'
}

# shellcheck shell=bash disable=SC2154
# The image, as `docker run` meets it.

PUBLISH=(--publish 127.0.0.1::8080 --publish 127.0.0.1::9180)

part_image() {
    try_contents
    try_defaults
    try_caching
    try_health_checks
}

try_contents() {
    local size
    size=$(engine image inspect --format '{{.Size}}' "$IMAGE")
    if [[ ${CARGO_PROFILE_RELEASE_OPT_LEVEL:-}${CARGO_PROFILE_RELEASE_LTO:-} ]]; then
        echo "skipped: the size of an image that is not fully optimized"
    else
        expect "its $size bytes are under 50 MB" 'status 0' status_of test "$size" -lt 50000000
    fi
    expect "it is not root" '^65532:65532$' engine image inspect --format '{{.Config.User}}' "$IMAGE"
    expect "it has no shell" 'status 12[67]' status_of once --entrypoint /bin/sh "$IMAGE" -c true
    expect "its label has its version" "^$(once "$IMAGE" --version)\$" engine image inspect \
        --format 'staleway {{index .Config.Labels "org.opencontainers.image.version"}}' "$IMAGE"
    # Without root certificates the proxy refuses to start. With no network it calls nobody.
    engine run --detach --name "$RUN-tls" --network none --env STALEWAY_UPSTREAM=https://api.test "$IMAGE" >/dev/null
    eventually "an https upstream is all that it needs" 'listening on http://0.0.0.0:8080' engine logs "$RUN-tls"
    remove "$RUN-tls"
}

try_defaults() {
    local limited=(--memory 128m --cpus 1 "$IMAGE" check http://api.test)
    expect "the budget is half of the memory limit" 'store.memory +64MiB' once "${limited[@]}"
    expect "the workers follow the CPU limit" 'workers +1 ' once "${limited[@]}"
    expect "credentials need a listen" 'STALEWAY_LISTEN.*status 2' \
        status_of once "$IMAGE" check http://api.test --set headers.Authorization=secret
}

start_proxy() {
    start proxy "${PUBLISH[@]}" --volume "$RUN:/var/cache/staleway" --env STALEWAY_UPSTREAM=http://api:8000 \
        "$IMAGE" --ttl 1h --disk /var/cache/staleway
    proxy=$(url_of "$RUN-proxy" 8080) admin=$(url_of "$RUN-proxy" 9180)
    await ready get "$admin/readyz"
}

start_api() {
    start "$1" --network-alias "$1" --no-healthcheck "$IMAGE" demo --api-only
    await listening engine logs "$RUN-$1"
}

address_of() {
    engine inspect --format '{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}' "$RUN-$1"
}

try_caching() {
    local proxy admin first_address
    start_proxy
    eventually "it is healthy before its upstream exists" '^healthy' health_of "$RUN-proxy"
    expect "until then a request fails" '^HTTP/1.1 50[24]' get "$proxy/weather/oslo"
    expect "without a token the admin API refuses the host" '^HTTP/1.1 403' get "$admin/api/stats"
    start_api api
    eventually "a miss" 'fwd=uri-miss; stored' get "$proxy/weather/oslo"
    expect "a hit" 'staleway; hit.*oslo' get "$proxy/weather/oslo"
    expect "the admin commands work inside" /weather/oslo engine exec "$RUN-proxy" staleway ls

    first_address=$(address_of api)
    remove "$RUN-api"
    # Docker would give the same address out again.
    start_api squatter
    start_api api
    remove "$RUN-squatter"
    expect "the upstream has moved" 'status 0' status_of test "$(address_of api)" != "$first_address"
    eventually "it follows the upstream" 'fwd=uri-miss; stored.*lima' get "$proxy/weather/lima"
    remove "$RUN-api"

    engine stop "$RUN-proxy" >/dev/null
    expect "as PID 1 it stops cleanly" '^0$' engine inspect --format '{{.State.ExitCode}}' "$RUN-proxy"
    remove "$RUN-proxy"
    start_proxy
    expect "a new container is warm from the volume" 'staleway; hit.*lima' get "$proxy/weather/lima"
    remove "$RUN-proxy"
}

try_health_checks() {
    printf 'admin = { listen = 9001, token = "t" }\n[upstreams.api]\nurl = "http://api:8000"\n' >"$scratch/moved.toml"
    chmod a+r "$scratch/moved.toml"
    start file --volume "$scratch/moved.toml:/etc/staleway.toml:ro" "$IMAGE" --config /etc/staleway.toml
    start flag "$IMAGE" serve http://api:8000 --admin 9002
    start set "$IMAGE" http://api:8000 --set admin.listen=9003
    local way
    for way in file flag set; do
        eventually "the health check follows an admin listener moved by $way" '^healthy' health_of "$RUN-$way"
    done
    expect "the admin commands find the file's token" 'status 0' status_of engine exec "$RUN-file" staleway stats
    start_api api
    expect "the health check fails where no proxy runs" 'status 1$' status_of engine exec "$RUN-api" staleway health
    for way in file flag set api; do remove "$RUN-$way"; done
}

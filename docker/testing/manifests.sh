# shellcheck shell=bash disable=SC2154
# What needs a cluster or an init system: checked against its schema, and acted out as far as a container can.

part_kubernetes() {
    from_pypi kubernetes-validate 1.37.0
    expect "the manifest fits Kubernetes's schema" 'INFO.*status 0' \
        status_of kubernetes-validate --strict docker/kubernetes/deployment.yaml

    echo secret >"$scratch/token"
    chmod a+r "$scratch/token"
    start_api api
    # The sidecar's config and limits, before the demo's API.
    start sidecar "${PUBLISH[@]}" --memory 256m --cpus 1 --volume /var/cache/staleway \
        --volume "$PWD/docker/kubernetes:/etc/staleway:ro" --volume "$scratch/token:/etc/secrets/github/token:ro" \
        "$IMAGE" --config /etc/staleway/staleway.toml http://api:8000
    local admin
    admin=$(url_of "$RUN-sidecar" 9180)
    eventually "the readiness probe passes from outside" '^HTTP/1.1 200' get "$admin/readyz"
    expect "so does the liveness probe" '^HTTP/1.1 200' get "$admin/healthz"
    expect "the proxy cannot be reached from outside" 'status (7|52|56)$' status_of get "$(url_of "$RUN-sidecar" 8080)/"
    # The admin client greets whatever it is pointed at, and tells a proxy by its Cache-Status.
    expect "a container of the same pod reaches it" "a proxy's port for clients" \
        engine run --rm --network "container:$RUN-sidecar" "$IMAGE" health --admin 127.0.0.1:8080
    remove "$RUN-sidecar"
    remove "$RUN-api"
}

part_systemd() {
    need systemd-analyze:systemd
    # It insists that the program exists.
    sed 's#/usr/local/bin/staleway#/bin/true#' config/staleway.service >"$scratch/staleway.service"
    cp config/staleway.socket "$scratch"
    expect "systemd finds no fault in the units" '^status 0$' status_of systemd-analyze verify "$scratch"/staleway.{service,socket}
}

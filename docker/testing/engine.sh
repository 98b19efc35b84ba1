# shellcheck shell=bash
# Docker or podman, and containers that are removed when the test ends.

IMAGE=localhost/staleway-test
# The name of this run's network, volume and compose project, and the start of its containers' names.
RUN=staleway-test-$$

engine() {
    "$ENGINE" "$@"
}

start_engine() {
    if docker info >/dev/null 2>&1; then
        ENGINE=docker
    else
        ((EUID == 0)) || fail "no Docker engine answers, and the stand-ins for podman need root"
        need podman runc iptables /usr/lib/podman/netavark:netavark /usr/lib/podman/aardvark-dns:aardvark-dns
        ENGINE=podman
        export CONTAINERS_CONF=$PWD/docker/testing/containers.conf
    fi
    scratch=$(mktemp -d)
    chmod a+rx "$scratch"
    trap clean_up EXIT
    engine network create "$RUN" >/dev/null
}

clean_up() {
    local name
    for name in $(engine ps --all --format '{{.Names}}' | grep "^${RUN}[-_]"); do remove "$name"; done
    for name in $(engine volume ls --quiet | grep -E "^$RUN(_|$)"); do engine volume rm "$name" >/dev/null; done
    for name in $(engine network ls --format '{{.Name}}' | grep -E "^$RUN(_|$)"); do engine network rm "$name" >/dev/null; done
    rm -r "$scratch"
}

build_image() {
    local name flags=(--tag "$IMAGE")
    for name in CARGO_PROFILE_RELEASE_{OPT_LEVEL,LTO}; do
        [[ -z ${!name:-} ]] || flags+=(--build-arg "$name=${!name}")
    done
    if [[ $ENGINE == docker ]]; then docker build "${flags[@]}" .; else build_on_stand_ins "${flags[@]}" .; fi
}

# start NAME [FLAG...] IMAGE [ARGUMENT...]: on a read-only root, with no capability.
start() {
    local flags=(--read-only --cap-drop ALL --security-opt no-new-privileges)
    # Podman would else make /tmp and /run writable.
    [[ $ENGINE == docker ]] || flags+=(--read-only-tmpfs=false)
    engine run --detach --name "$RUN-$1" --network "$RUN" "${flags[@]}" "${@:2}" >/dev/null
}

once() {
    engine run --rm --network none "$@"
}

remove() {
    local flags=(--force --volumes)
    [[ $ENGINE == docker ]] || flags+=(--depend --ignore --time 0)
    engine rm "${flags[@]}" "$1" >/dev/null
}

# url_of CONTAINER PORT: where that port is published.
url_of() {
    echo "http://$(engine port "$1" "$2/tcp")"
}

# Without systemd, podman runs a health check only when asked.
health_of() {
    [[ $ENGINE == docker ]] || podman healthcheck run "$1" >/dev/null || true
    engine inspect --format '{{.State.Health.Status}}' "$1"
}

# shellcheck shell=bash disable=SC2034 # the scripts that source this use its variables
HERE=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
ROOT=$(realpath "$HERE/../..")
IMAGE=localhost/peerfill:dev
ARCHIVE=$ROOT/target/image.tar
LAST_IMAGE=localhost/peerfill:last-release
LAST_ARCHIVE=$ROOT/target/last-release.tar
MESH_IMAGE=localhost/peerfill:mesh-stand-in
MESH_ARCHIVE=$ROOT/target/mesh-stand-in.tar
PUBLIC_BUSYBOX=${E2E_BUSYBOX:-docker.io/library/busybox:1.37}
BUNDLE=$ROOT/target/e2e-bundle

die() {
  echo "${0##*/}: $*" >&2
  exit 1
}

need() { # need PROGRAM...
  for program; do command -v "$program" >/dev/null || die "$program is not on the PATH; install it"; done
}

# Prints the container engine that runs here, if one does.
engine() {
  for candidate in docker podman; do
    if timeout 20 "$candidate" info &>/dev/null; then echo "$candidate" && return; fi
  done
  return 1
}

# Prints the script that makes clusters here. Both take: build, up, load, run, test, down. `test` enters the bundle.
provider() {
  case ${E2E_PROVIDER:-} in
    kind | local) echo "$HERE/$E2E_PROVIDER" ;;
    "") if engine >/dev/null; then echo "$HERE/kind"; else echo "$HERE/local"; fi ;;
    *) die "E2E_PROVIDER is '$E2E_PROVIDER'; give kind or local" ;;
  esac
}

# Takes the name $CLUSTER_NAME for this script, and removes that cluster when the script ends.
claim_cluster() {
  exec {lock}>"${TMPDIR:-/tmp}/$CLUSTER_NAME.lock"
  flock --nonblock "$lock" || die "another run is using the cluster $CLUSTER_NAME; wait for it to end"
  trap 'on_cluster down' EXIT
}

on_cluster() { "${cluster:?}" "$@" {lock}>&-; } # or the cluster's daemons would hold the lock

new_cluster() {
  on_cluster down # the last one, or what a run that was killed left behind
  on_cluster up
  on_cluster load "$ARCHIVE"
}

storage_class() { # storage_class NAME IS-DEFAULT
  cat <<YAML
---
{apiVersion: storage.k8s.io/v1, kind: StorageClass, provisioner: kubernetes.io/no-provisioner, volumeBindingMode: WaitForFirstConsumer,
  metadata: {name: $1, annotations: {storageclass.kubernetes.io/is-default-class: "$2"}}}
YAML
}

# The folders /var/lib/volumes/CLASS-N, each good for one claim. Not host paths, to which the kubelet applies no fsGroup.
local_volumes() { # local_volumes CLASS SIZE NODE COUNT
  local v
  for v in $(seq "$4"); do
    cat <<YAML
---
{apiVersion: v1, kind: PersistentVolume, metadata: {name: $3-$1-$v}, spec: {
  storageClassName: $1, accessModes: [ReadWriteOnce], capacity: {storage: $2}, local: {path: /var/lib/volumes/$1-$v},
  nodeAffinity: {required: {nodeSelectorTerms: [{matchExpressions: [{key: kubernetes.io/hostname, operator: In, values: [$3]}]}]}}}}
YAML
  done
}

# Runs a cargo build, and prints the paths of its programs.
programs() { # programs CARGO-ARGUMENT...
  cargo "$@" --manifest-path "$ROOT/Cargo.toml" --locked --message-format json-render-diagnostics |
    sed -n 's/.*"executable":"\([^"]*\)".*/\1/p'
}

# Copies the shared libraries of these files to the same paths under a new root.
copy_libraries() { # copy_libraries NEW-ROOT FILE...
  { ldd "${@:2}" 2>/dev/null || true; } | sed -n 's|^\t[^/]*\(/[^ ]*\) (.*|\1|p' | sort -u |
    xargs --no-run-if-empty cp --dereference --parents -t "$1"
}

# It keeps its own path there too, since it may find its files from that.
copy_program() { # copy_program NEW-ROOT FILE NAME
  local file
  file=$(realpath "$2")
  mkdir -p "$1/bin"
  cp --parents "$file" "$1"
  [[ $file == "/bin/$3" ]] || ln -s "$file" "$1/bin/$3"
  copy_libraries "$1" "$file"
}

copy_programs() { # copy_programs NEW-ROOT NAME...
  local PATH=$PATH:/usr/sbin name
  need "${@:2}"
  for name in "${@:2}"; do copy_program "$1" "$(type -P "$name")" "$name"; done
}

#!/usr/bin/env bash
# A real one-node Kubernetes in network, mount, PID and UTS namespaces of its own. It needs root, and cgroups v1.
#   cluster.sh install        fetch the programs (conda-forge, Debian) into $W; installs nothing system-wide
#   cluster.sh up IMAGE       start it in $S, and load IMAGE from Docker as dplq:local
#   cluster.sh in COMMAND...  run a command inside, such as kubectl
#   cluster.sh down           end it, and remove its state and cgroups
# The network namespace has no link to the outside, so nothing can be pulled or looked up.
set -euo pipefail
export W S; SELF=$(realpath "$0"); NODE=10.244.0.1; CG=$(basename "$S")
export PATH=$W/env-k8s/bin:$W/env-dns/bin:$PATH KUBECONFIG=$S/admin.conf
unset http_proxy https_proxy HTTP_PROXY HTTPS_PROXY
await() { local n=$1; shift; until "$@" >/dev/null 2>&1; do ((n--)) || { echo "timed out: $*" >&2; return 1; }; sleep 1; done; }
start() { local name=$1; shift; "$@" >"$S/log/$name.log" 2>&1 & }
first() { cat "/proc/$(cat "$S/pid")/task/$(cat "$S/pid")/children" | tr -d ' '; }

case $1 in
install)
  micromamba create -y -q -p "$W/env-k8s" -c conda-forge kubernetes-server=1.34 kubernetes-client=1.34 etcd
  micromamba create -y -q -p "$W/env-dns" -c conda-forge coredns
  mkdir -p "$W/debs" && cd "$W/debs" && apt-get download -qq containernetworking-plugins busybox-static
  for d in *.deb; do dpkg -x "$d" x; done; touch "$W/installed" ;;
up)
  mkdir -p "$S"/{log,pki,cni,sysctl,pause/bin}; cd "$S"
  cp "$W/debs/x/bin/busybox" pause/bin/
  tar -C pause -c . | docker import --change 'ENTRYPOINT ["/bin/busybox","sleep","2147483647"]' - localhost/dplq-pause:1 >/dev/null
  echo "$2" >image; docker save -o images.tar localhost/dplq-pause:1 "$2"; docker rmi localhost/dplq-pause:1 >/dev/null
  setsid unshare --net --mount --uts --ipc --pid --fork --kill-child --mount-proc bash "$SELF" inside \
    >log/inside.log 2>&1 </dev/null &
  echo $! >pid
  await 240 test -e ready -o ! -d "/proc/$!"; cat log/inside.log; test -e ready ;;
in) shift; exec nsenter -t "$(first)" -n -m -u -i -p env -C "$PWD" "$@" ;;
down)
  if [ -e "$S/pid" ] && [ -d "/proc/$(cat "$S/pid")" ]; then kill -KILL "$(first)"; await 60 test ! -d "/proc/$(cat "$S/pid")"; fi
  for c in /sys/fs/cgroup/*/$CG; do [ ! -d "$c" ] || find "$c" -depth -type d -exec rmdir {} +; done
  rm -rf "$S" ;;
inside)
  cd "$S"; hostname node; mount --make-rshared /
  # Paths that are fixed in containerd, CNI and the kubelet. This also hides the machine's Docker sockets.
  for d in /run /var/lib /var/log /usr/libexec; do mount -t tmpfs none $d; done
  # The kubelet would set these for the whole machine. It is shown copies, and told not to write.
  for s in vm/overcommit_memory=1 kernel/panic=10 kernel/panic_on_oops=1; do
    echo "${s#*=}" >"sysctl/$(basename "${s%=*}")"; mount --bind "sysctl/$(basename "${s%=*}")" "/proc/sys/${s%=*}"
  done
  for c in /sys/fs/cgroup/*/; do mkdir -p "$c$CG"; done
  for f in cpus mems; do cat /sys/fs/cgroup/cpuset/cpuset.$f >/sys/fs/cgroup/cpuset/$CG/cpuset.$f; done
  ip link set lo up; ip link add cni0 type bridge; ip addr add $NODE/24 dev cni0; ip link set cni0 up
  ip route add 10.96.0.0/24 dev cni0
  sysctl -qw net.ipv4.ip_forward=1 net.bridge.bridge-nf-call-iptables=1   # both belong to this namespace

  openssl req -x509 -newkey rsa:2048 -nodes -keyout pki/api.key -out pki/api.crt -subj /CN=api -days 2 \
    -addext "subjectAltName=IP:127.0.0.1,IP:$NODE" 2>/dev/null
  openssl genrsa -out pki/sa.key 2048 2>/dev/null
  token=$(openssl rand -hex 16); echo "$token,admin,admin,system:masters" >pki/tokens.csv
  kubectl config set-cluster c --server=https://127.0.0.1:6443 --certificate-authority=pki/api.crt --embed-certs >/dev/null
  kubectl config set-credentials admin --token="$token" >/dev/null
  kubectl config set-context c --cluster=c --user=admin >/dev/null; kubectl config use-context c >/dev/null

  cat >containerd.toml <<EOF
version = 2
root = "$S/containerd"
state = "/run/containerd"
disabled_plugins = ["io.containerd.internal.v1.opt"]
[grpc]
address = "/run/containerd/containerd.sock"
[plugins."io.containerd.grpc.v1.cri"]
sandbox_image = "localhost/dplq-pause:1"
restrict_oom_score_adj = true   # root here lacks CAP_SYS_RESOURCE
disable_apparmor = true         # this kernel has none
[plugins."io.containerd.grpc.v1.cri".cni]
bin_dir = "$W/debs/x/usr/lib/cni"
conf_dir = "$S/cni"
EOF
  cat >cni/10.conflist <<EOF
{"cniVersion": "1.0.0", "name": "pods", "plugins": [{"type": "bridge", "bridge": "cni0", "isDefaultGateway": true,
 "hairpinMode": true, "ipam": {"type": "host-local", "subnet": "10.244.0.0/24", "gateway": "$NODE"}}]}
EOF
  cat >kubelet.yaml <<EOF
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
address: 127.0.0.1
authentication: {anonymous: {enabled: true}, webhook: {enabled: false}}
authorization: {mode: AlwaysAllow}
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
cgroupDriver: cgroupfs
cgroupRoot: /$CG
enforceNodeAllocatable: []
protectKernelDefaults: true
oomScoreAdj: 0
failSwapOn: false
syncFrequency: 5s
clusterDNS: [$NODE]
clusterDomain: cluster.local
resolvConf: ""
imageGCHighThresholdPercent: 100
evictionHard: {memory.available: 100Mi}
EOF
  cat >Corefile <<EOF
.:53 {
  bind $NODE
  kubernetes cluster.local {
    kubeconfig $KUBECONFIG c
  }
  template ANY ANY . {
    match ^([^.]*\.)?$
    rcode NXDOMAIN
    fallthrough
  }
}
EOF
  start containerd containerd --config containerd.toml
  start etcd etcd --data-dir etcd --listen-client-urls http://127.0.0.1:2379 --advertise-client-urls http://127.0.0.1:2379 \
    --listen-peer-urls http://127.0.0.1:2380
  start apiserver kube-apiserver --etcd-servers=http://127.0.0.1:2379 --bind-address=127.0.0.1 --advertise-address=$NODE \
    --tls-cert-file=pki/api.crt --tls-private-key-file=pki/api.key --token-auth-file=pki/tokens.csv --authorization-mode=RBAC \
    --service-account-key-file=pki/sa.key --service-account-signing-key-file=pki/sa.key --service-account-issuer=https://127.0.0.1:6443 \
    --service-cluster-ip-range=10.96.0.0/24 --kubelet-preferred-address-types=Hostname
  await 30 ctr version; ctr -n k8s.io images import images.tar; rm images.tar
  ctr -n k8s.io images tag "docker.io/library/$(cat image):latest" docker.io/library/dplq:local
  await 90 kubectl get --raw /readyz
  printf '127.0.0.1 localhost node\n' >hosts; mount --bind hosts /etc/hosts
  start controllers kube-controller-manager --kubeconfig="$KUBECONFIG" --leader-elect=false --secure-port=0 \
    --service-account-private-key-file=pki/sa.key --root-ca-file=pki/api.crt
  start scheduler kube-scheduler --kubeconfig="$KUBECONFIG" --leader-elect=false --secure-port=0
  start kubelet kubelet --config=kubelet.yaml --kubeconfig="$KUBECONFIG" --root-dir="$S/kubelet" --cert-dir="$S/pki" --node-ip=$NODE
  await 60 kubectl get node node
  start proxy kube-proxy --kubeconfig="$KUBECONFIG" --proxy-mode=nftables --cluster-cidr=10.244.0.0/24 --oom-score-adj=0 \
    --conntrack-max-per-core=0 --conntrack-tcp-timeout-established=0 --conntrack-tcp-timeout-close-wait=0
  start coredns coredns -conf Corefile
  kubectl wait --for=condition=Ready node/node --timeout=90s
  # A default storage class, with local volumes made ahead.
  { echo '{"apiVersion": "storage.k8s.io/v1", "kind": "StorageClass", "provisioner": "kubernetes.io/no-provisioner",
      "volumeBindingMode": "WaitForFirstConsumer",
      "metadata": {"name": "local", "annotations": {"storageclass.kubernetes.io/is-default-class": "true"}}}'
    for n in $(seq 24); do mkdir -p "volumes/$n"
      echo '{"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": "v'$n'"}, "spec": {"storageClassName": "local",
        "capacity": {"storage": "1Gi"}, "accessModes": ["ReadWriteOnce"], "local": {"path": "'"$S/volumes/$n"'"},
        "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions":
          [{"key": "kubernetes.io/hostname", "operator": "In", "values": ["node"]}]}]}}}}'
    done; } | kubectl apply -f - >/dev/null
  touch ready; while :; do sleep 3600 & wait $! || true; done ;;
esac

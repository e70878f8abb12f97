"""A stand-in for Istio's sidecar injector, around a real Envoy. Usage: mesh_injector.py ADDRESS PORT TLS_DIR IMAGE

Like Istio, it redirects a pod's incoming connections to Envoy, orders the containers, and rewrites the HTTP probes that
it finds. Envoy treats a port as HTTP unless a Service gives it the appProtocol tcp, and closes every port but the peer
port, as STRICT mode does to callers outside the mesh. Unlike Istio, it leaves outgoing connections alone, has no TLS, and
stops at once.
"""

import base64
import json
import ssl
import subprocess
import sys
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

Json = dict[str, Any]

ADDRESS, PORT, TLS_DIR, IMAGE = sys.argv[1:]
PEER_PORT = 6381
INBOUND_PORT = 15006
STATUS_PORT = 15020


def extension(name: str, type_name: str, **config: Any) -> Json:
    return {"name": name, "typed_config": {"@type": f"type.googleapis.com/envoy.extensions.{type_name}", **config}}


def http_filter(routes: list[Json]) -> Json:
    return extension(
        "http",
        "filters.network.http_connection_manager.v3.HttpConnectionManager",
        stat_prefix="http",
        upgrade_configs=[{"upgrade_type": "websocket"}],
        route_config={"virtual_hosts": [{"name": "all", "domains": ["*"], "routes": routes}]},
        http_filters=[extension("router", "filters.http.router.v3.Router")],
    )


def address(host: str, port: int) -> Json:
    return {"socket_address": {"address": host, "port_value": port}}


def is_peer_port_tcp(namespace: str) -> bool:
    listing = subprocess.check_output(["kubectl", "-n", namespace, "get", "services", "-o", "json"])
    ports = [port for service in json.loads(listing)["items"] for port in service["spec"]["ports"]]
    return any(port["port"] == PEER_PORT and port.get("appProtocol") == "tcp" for port in ports)


def rewrite_probes(spec: Json) -> tuple[list[Json], list[Json]]:
    """Points each HTTP probe at the proxy. Returns the routes and clusters that lead from there to the container."""
    routes, clusters = [], []
    for container in spec.get("initContainers", []) + spec["containers"]:
        for kind in ("startupProbe", "readinessProbe", "livenessProbe"):
            if probe := container.get(kind, {}).get("httpGet"):
                path = f"/app-health/{container['name']}/{kind}"
                routes.append({"match": {"path": path}, "route": {"cluster": path, "prefix_rewrite": probe["path"]}})
                endpoints = [{"lb_endpoints": [{"endpoint": {"address": address("$(POD_IP)", probe["port"])}}]}]
                clusters.append({"name": path, "load_assignment": {"cluster_name": path, "endpoints": endpoints}})
                probe.update(path=path, port=STATUS_PORT)
    return routes, clusters


def envoy_config(namespace: str, spec: Json) -> Json:
    routes, clusters = rewrite_probes(spec)
    routes.append({"match": {"path": "/ready"}, "direct_response": {"status": 200}})
    clusters.append({"name": "pod", "type": "ORIGINAL_DST", "lb_policy": "CLUSTER_PROVIDED"})
    if is_peer_port_tcp(namespace):
        peer_filter = extension("tcp", "filters.network.tcp_proxy.v3.TcpProxy", stat_prefix="tcp", cluster="pod")
    else:
        peer_filter = http_filter([{"match": {"prefix": "/"}, "route": {"cluster": "pod"}}])
    inbound = {
        "address": address("0.0.0.0", INBOUND_PORT),
        "listener_filters": [extension("original_dst", "filters.listener.original_dst.v3.OriginalDst")],
        "filter_chains": [{"filter_chain_match": {"destination_port": PEER_PORT}, "filters": [peer_filter]}],
    }
    status = {"address": address("0.0.0.0", STATUS_PORT), "filter_chains": [{"filters": [http_filter(routes)]}]}
    return {"static_resources": {"listeners": [inbound, status], "clusters": clusters}}


def inject(namespace: str, pod: Json) -> None:
    spec, annotations = pod["spec"], pod["metadata"].get("annotations", {})
    open_ports = [str(STATUS_PORT), annotations.get("traffic.sidecar.istio.io/excludeInboundPorts", str(STATUS_PORT))]
    redirect = f"tcp dport != {{ {','.join(open_ports)} }} redirect to :{INBOUND_PORT}"
    rules = f"table ip mesh {{ chain inbound {{ type nat hook prerouting priority -100; {redirect}; }}; }}"
    init = {
        "name": "istio-init",
        "image": IMAGE,
        "command": ["nft", rules],
        "securityContext": {"capabilities": {"add": ["NET_ADMIN"]}},
    }
    config = json.dumps(envoy_config(namespace, spec))
    proxy = {
        "name": "istio-proxy",
        "image": IMAGE,
        "command": ["envoy", "--concurrency", "1", "--disable-hot-restart", "-l", "warn", "--config-yaml", config],
        "env": [{"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}],
        "startupProbe": {
            "httpGet": {"path": "/ready", "port": STATUS_PORT},
            "periodSeconds": 1,
            "failureThreshold": 60,
        },
    }
    own = spec.get("initContainers", [])
    if annotations.get("sidecar.istio.io/nativeSidecar") == "true":
        spec["initContainers"] = [init, {**proxy, "restartPolicy": "Always"}, *own]
    else:
        spec["initContainers"] = [*own, init]
        spec["containers"].append(proxy)


class Webhook(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        review = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        request = review.pop("request")
        inject(request["namespace"], request["object"])
        patch = json.dumps([{"op": "replace", "path": "/spec", "value": request["object"]["spec"]}])
        encoded = base64.b64encode(patch.encode()).decode()
        review["response"] = {"uid": request["uid"], "allowed": True, "patchType": "JSONPatch", "patch": encoded}
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.end_headers()
        self.wfile.write(json.dumps(review).encode())


server = ThreadingHTTPServer((ADDRESS, int(PORT)), Webhook)
context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
context.load_cert_chain(f"{TLS_DIR}/tls.crt", f"{TLS_DIR}/tls.key")
server.socket = context.wrap_socket(server.socket, server_side=True)
server.serve_forever()

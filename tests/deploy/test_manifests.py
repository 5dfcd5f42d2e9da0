"""What the schemas cannot check: that the manifests fit each other and the command."""

from pathlib import Path

import pytest
import yaml

from csacodes.cli import flags, services
from csacodes.tls.identity import host_name

FOLDER = Path(__file__).parents[2] / "deploy/kubernetes"
RESOURCES = yaml.safe_load((FOLDER / "kustomization.yaml").read_text())["resources"]
SPECS = {
    (document["kind"], document["metadata"]["name"]): document.get("spec")
    for name in RESOURCES
    for document in yaml.safe_load_all((FOLDER / name).read_text())
}
WORKLOADS = {"user": "Deployment", "source": "Deployment", "worker": "StatefulSet"}


def template(role):
    return SPECS[WORKLOADS[role], role]["template"]


def container_and_flags(role):
    [container] = template(role)["spec"]["containers"]
    assert container["args"][0] == role
    parser = flags.Parser()
    services.configure(role, parser)
    return container, parser.parse_args(container["args"][1:])


def test_every_manifest_is_listed():
    assert {path.name for path in FOLDER.iterdir()} == {*RESOURCES, "kustomization.yaml"}


@pytest.mark.parametrize("role", WORKLOADS)
def test_a_pod_fits_its_flags_and_its_service(role):
    container, args = container_and_flags(role)
    service = SPECS["Service", role]
    assert service["selector"] == template(role)["metadata"]["labels"]
    assert args.listen == f"[::]:{service['ports'][0]['port']}"
    assert not args.insecure
    assert str(args.tls) in [mount["mountPath"] for mount in container["volumeMounts"]]
    for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
        assert container[probe]["grpc"]["port"] == args.health_port
    assert args.memory < flags.size(container["resources"]["limits"]["memory"])


def test_a_source_has_room_on_disk_for_its_copies():
    def storage(claim):
        return flags.size(claim["resources"]["requests"]["storage"])

    container, args = container_and_flags("source")
    [name] = [each["name"] for each in container["volumeMounts"] if each["mountPath"] == "/tmp"]
    [volume] = [each for each in template("source")["spec"]["volumes"] if each["name"] == name]
    data = storage(SPECS["PersistentVolumeClaim", "source-data"])
    assert storage(volume["ephemeral"]["volumeClaimTemplate"]["spec"]) >= 4 * data + args.max_input
    compose = yaml.safe_load((FOLDER.parents[1] / "docker-compose.yml").read_text())
    for source in ("source-a", "source-b"):
        assert "/tmp" in compose["services"][source]["volumes"]
        assert "tmpfs" not in compose["services"][source]


def test_the_user_service_finds_each_worker():
    service = SPECS["Service", "worker"]
    assert service["clusterIP"] == "None"
    assert container_and_flags("user")[1].workers == (f"worker:{service['ports'][0]['port']}",)


def test_a_worker_has_its_own_identity_and_its_node_as_domain():
    container, args = container_and_flags("worker")
    [variable] = container["env"]
    assert args.domain == f"$({variable['name']})"
    assert variable["valueFrom"]["fieldRef"]["fieldPath"] == "spec.nodeName"
    [tls] = [volume for volume in template("worker")["spec"]["volumes"] if volume["name"] == "tls"]
    attributes = tls["csi"]["volumeAttributes"]
    names = attributes["csi.cert-manager.io/dns-names"].replace("${POD_NAME}", "worker-3")
    assert names.split(",") == [host_name("worker", "worker-3"), host_name("worker")]
    assert ("Issuer", attributes["csi.cert-manager.io/issuer-name"]) in SPECS


def test_each_worker_keeps_its_shares_on_a_claim_of_its_own():
    container, args = container_and_flags("worker")
    [claim] = SPECS["StatefulSet", "worker"]["volumeClaimTemplates"]
    name = claim["metadata"]["name"]
    [mount] = [mount for mount in container["volumeMounts"] if mount["name"] == name]
    assert args.store.is_relative_to(mount["mountPath"])
    assert name not in [volume["name"] for volume in template("worker")["spec"]["volumes"]]


def test_a_rolling_update_waits_also_where_min_ready_seconds_is_ignored():
    probe = container_and_flags("worker")[0]["readinessProbe"]
    assert probe["initialDelaySeconds"] >= SPECS["StatefulSet", "worker"]["minReadySeconds"] > 0
    # The user service must find the worker during that wait.
    assert SPECS["Service", "worker"]["publishNotReadyAddresses"]


def selects(selector, labels):
    expressions = selector.get("matchExpressions", ())
    assert all(each["operator"] == "In" for each in expressions)
    return selector.get("matchLabels", {}).items() <= labels.items() and all(
        labels.get(each["key"]) in each["values"] for each in expressions
    )


@pytest.mark.parametrize("role", WORKLOADS)
def test_only_the_user_service_reaches_dns_on_the_nodes_own_network(role):
    labels = template(role)["metadata"]["labels"]
    open_to_any_address = {
        (port["port"], port["protocol"])
        for (kind, _), policy in SPECS.items()
        if kind == "NetworkPolicy" and selects(policy["podSelector"], labels)
        for rule in policy.get("egress", ())
        if "to" not in rule
        for port in rule["ports"]
    }
    assert open_to_any_address == ({(53, "UDP"), (53, "TCP")} if role == "user" else set())


@pytest.mark.parametrize("role", WORKLOADS)
def test_prometheus_reaches_the_metrics_and_nothing_else(role):
    container, args = container_and_flags(role)
    labels, prometheus = template(role)["metadata"]["labels"], {"csacodes/metrics": "true"}
    reached = {
        port["port"]
        for (kind, _), policy in SPECS.items()
        if kind == "NetworkPolicy" and selects(policy["podSelector"], labels)
        for rule in policy.get("ingress", ())
        for peer in rule["from"]
        if "namespaceSelector" in peer and selects(peer["namespaceSelector"], prometheus)
        for port in rule["ports"]
    }
    assert reached == {args.metrics_port}
    assert {"name": "metrics", "containerPort": args.metrics_port} in container["ports"]

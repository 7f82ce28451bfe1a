"""moto, with what a test of whole machines needs besides.

Usage: mock_aws.py HOST PORT PUBLIC_IP FOLDER

- Each call by a machine, whose access key is `machine-ROLE`, is logged to FOLDER/calls.jsonl.
- A service is refused to machines while the file FOLDER/refuse-SERVICE exists.
- SSM commands really run, through the program FOLDER/machines/INSTANCE_ID/enter.
- The Elastic IP is PUBLIC_IP.
"""

import io
import json
import logging
import re
import subprocess
import sys
import threading
import uuid
from pathlib import Path
from xml.etree import ElementTree

from moto.ec2.models import elastic_ip_addresses
from moto.ec2.models.instances import Instance
from moto.ec2.models.security_groups import SecurityGroupRule
from moto.iam.access_control import PermissionResult
from moto.moto_server.werkzeug_app import (
    DomainDispatcherApplication,
    create_backend_app,
)
from moto.s3.models import FakeBucket, s3_backends
from werkzeug.serving import run_simple
from werkzeug.wrappers import Request, Response

host, port, public_ip, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3], Path(sys.argv[4])
moto = DomainDispatcherApplication(create_backend_app)
commands = {}
# moto's own state is not safe for concurrent requests.
one_at_a_time = threading.Lock()


def as_json(value, status=200):
    return Response(json.dumps(value), status, content_type="application/x-amz-json-1.1")


def run_command(command_id, instance, lines):
    enter = folder / "machines" / instance / "enter"
    done = subprocess.run([enter, "sh", "-c", "\n".join(lines)], capture_output=True, text=True, check=False)
    status = "Failed" if done.returncode else "Success"
    commands[command_id] = {"Status": status, "StandardErrorContent": done.stderr}


def send_command(body):
    command_id = str(uuid.uuid4())
    commands[command_id] = {"Status": "InProgress"}
    job = (command_id, body["InstanceIds"][0], body["Parameters"]["commands"])
    threading.Thread(target=run_command, args=job, daemon=True).start()
    return as_json({"Command": {"CommandId": command_id}})


def describe(request, service, operation):
    """What an IAM policy would look at; never a parameter's value."""
    if service == "ssm":
        body = json.loads(request.data)
        names = body.get("Names") or [body.get("Name")]
        return {"operation": operation, "names": names, "overwrite": body.get("Overwrite", False)}
    call = {"method": request.method, "path": request.path, "query": sorted(request.args)}
    if "delete" in request.args:
        call["keys"] = [key.text for key in ElementTree.fromstring(request.data).findall(".//{*}Key")]
    return call


def tag_new_bucket(name, body):
    """moto drops the tags that come with CreateBucket."""
    tags = ElementTree.fromstring(body).findall(".//{*}Tag")
    values = {tag.findtext("{*}Key"): tag.findtext("{*}Value") for tag in tags}
    s3_backends["123456789012"]["aws"].put_bucket_tagging(name, values)


def attach_interfaces(instance, *args, attach=Instance.prep_nics, **kwargs):
    """moto does not report the security groups of an instance's interface as the instance's."""
    attach(instance, *args, **kwargs)
    instance.security_groups = list(instance.nics[0].group_set)


@Request.application
def application(request):
    body = request.get_data()
    operation = request.headers.get("X-Amz-Target", "").removeprefix("AmazonSSM.")
    caller = re.search(r"Credential=machine-(\w+)/\d+/[^/]+/([^/]+)/", request.headers.get("Authorization", ""))
    if caller:
        role, service = caller.groups()
        call = {"role": role, "service": service, **describe(request, service, operation)}
        with one_at_a_time, open(folder / "calls.jsonl", "a") as log:
            print(json.dumps(call), file=log)
        if (folder / f"refuse-{service}").exists():
            return as_json({"__type": "AccessDeniedException"}, 403)
    elif operation == "SendCommand":
        return send_command(json.loads(body))
    elif operation == "GetCommandInvocation":
        return as_json(commands[json.loads(body)["CommandId"]])

    again = {"wsgi.input": io.BytesIO(body), "CONTENT_LENGTH": str(len(body))}
    with one_at_a_time:
        response = Response.from_app(moto, request.environ | again, buffered=True)
        if body.startswith(b"<CreateBucketConfiguration"):
            tag_new_bucket(request.path.strip("/"), body)
        return response


Instance.prep_nics = attach_interfaces
elastic_ip_addresses.random_ip = lambda: public_ip
# moto ignores the conditions of a bucket policy, so "deny unless" would deny everyone.
FakeBucket.get_permission = lambda *_: PermissionResult.NEUTRAL
# The provider runs without its account's ID here, and would take a group with an owner for a stranger's.
SecurityGroupRule.referenced_group_info = property(
    lambda rule: {"GroupId": rule.source_group["GroupId"]} if rule.source_group else None
)
logging.getLogger("werkzeug").setLevel(logging.ERROR)
run_simple(host, port, application, threaded=True)

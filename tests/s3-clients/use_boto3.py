"""Sends ./tree through boto3 to the bucket named on the command line, and reads it back."""

import os
import ssl
import sys
import urllib.request
from email.utils import formatdate
from pathlib import Path

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError


def round_trip_the_tree(s3, bucket):
    tree = Path("tree")
    files = {str(p.relative_to(tree)): p for p in tree.rglob("*") if p.is_file()}
    for key, path in files.items():
        s3.upload_file(str(path), bucket, key)
    for listing in ["list_objects", "list_objects_v2"]:
        pages = s3.get_paginator(listing).paginate(
            Bucket=bucket, PaginationConfig={"PageSize": 5}
        )
        assert list(pages.search("Contents[].Key")) == sorted(files, key=str.encode)
    for key, path in files.items():
        s3.download_file(bucket, key, bucket)
        assert Path(bucket).read_bytes() == path.read_bytes(), key
    assert s3.head_object(Bucket=bucket, Key="parts")["ETag"].endswith('-2"')
    objects = [{"Key": key} for key in files]
    deleted = s3.delete_objects(Bucket=bucket, Delete={"Objects": objects})["Deleted"]
    assert deleted == objects


def keep_checksums(s3, bucket):
    for algorithm in ["CRC32", "SHA1", "SHA256"]:
        put = s3.put_object(
            Bucket=bucket, Key="k", Body=b"v", ChecksumAlgorithm=algorithm
        )
        got = s3.get_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")
        assert got["Body"].read() == b"v"
        assert got[f"Checksum{algorithm}"] == put[f"Checksum{algorithm}"]


def refuse_a_second_create(s3, bucket):
    try:
        s3.put_object(Bucket=bucket, Key="k", Body=b"other", IfNoneMatch="*")
    except ClientError as error:
        assert error.response["Error"]["Code"] == "PreconditionFailed"
    else:
        raise AssertionError("If-None-Match was ignored")


def presign(s3, bucket):
    tls = ssl.create_default_context(cafile=os.environ.get("AWS_CA_BUNDLE"))
    place = {"Bucket": bucket, "Key": "k"}
    url = s3.generate_presigned_url("put_object", place)
    urllib.request.urlopen(
        urllib.request.Request(url, b"new", method="PUT"), context=tls
    )
    url = s3.generate_presigned_url("get_object", place)
    assert urllib.request.urlopen(url, context=tls).read() == b"new"


def sign_with_the_date_header(s3, bucket):
    # Given a Date header, botocore sends no x-amz-date.
    def add_date(params, **_):
        params["headers"]["Date"] = formatdate(usegmt=True)

    s3.meta.events.register("before-call.s3.HeadBucket", add_date)
    s3.head_bucket(Bucket=bucket)


def main(bucket):
    print("boto3", boto3.__version__)
    s3 = boto3.client("s3", config=Config(signature_version="s3v4"))
    s3.create_bucket(Bucket=bucket)
    for check in [
        round_trip_the_tree,
        keep_checksums,
        refuse_a_second_create,
        presign,
        sign_with_the_date_header,
    ]:
        check(s3, bucket)
    s3.delete_object(Bucket=bucket, Key="k")
    s3.delete_bucket(Bucket=bucket)


if __name__ == "__main__":
    main(sys.argv[1])

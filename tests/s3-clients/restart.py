"""`begin` leaves a multipart upload open; `complete` finishes it on a restarted gateway."""

import sys
from pathlib import Path

import boto3

DATA = Path("tree/parts").read_bytes()
SPLIT = 5 << 20
PLACE = {"Bucket": "default", "Key": "resumed"}


def begin(s3):
    upload = s3.create_multipart_upload(**PLACE, Metadata={"began": "before"})[
        "UploadId"
    ]
    s3.upload_part(**PLACE, UploadId=upload, PartNumber=1, Body=DATA[:SPLIT])


def complete(s3):
    [found] = s3.list_multipart_uploads(Bucket=PLACE["Bucket"])["Uploads"]
    upload = {**PLACE, "UploadId": found["UploadId"]}
    s3.upload_part(**upload, PartNumber=2, Body=DATA[SPLIT:])
    parts = s3.list_parts(**upload)["Parts"]
    parts = [{"PartNumber": part["PartNumber"], "ETag": part["ETag"]} for part in parts]
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    stored = s3.get_object(**PLACE)
    assert stored["Metadata"] == {"began": "before"}
    assert stored["Body"].read() == DATA


if __name__ == "__main__":
    {"begin": begin, "complete": complete}[sys.argv[1]](boto3.client("s3"))

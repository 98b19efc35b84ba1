"""boto3 gets the same results through the proxy as directly."""

import gzip
import io
import random
import unittest

import boto3
import requests
from boto3.s3.transfer import TransferConfig
from botocore.config import Config
from botocore.exceptions import ClientError
from s3 import S3, SECRET
from servers import start_mock, start_proxy

DATA = random.Random(1).randbytes(300_000)
PACKED = gzip.compress(b"a line of the log\n" * 100)
FILE = {"Bucket": "bucket", "Key": "a file+1"}
LOG = {"Bucket": "bucket", "Key": "log.gz"}


def client(url, secret=SECRET):
    config = Config(signature_version="s3v4", s3={"addressing_style": "path"}, retries={"total_max_attempts": 1})
    keys = {"aws_access_key_id": "id", "aws_secret_access_key": secret}
    return boto3.client("s3", endpoint_url=url, region_name="us-east-1", config=config, **keys)


def read(s3, **arguments):
    try:
        response = s3.get_object(**arguments)
    except ClientError as error:
        return error.response["Error"]["Code"]
    return response["Body"].read(), response["ETag"], response.get("ContentRange"), response.get("ContentEncoding")


def session(url):
    S3.objects.clear()
    s3 = client(url)
    etag = s3.put_object(**FILE, Body=DATA)["ETag"]
    s3.put_object(**LOG, Body=PACKED, ContentEncoding="gzip")
    results = {}
    for state in ["cold", "warm"]:
        for span in ["bytes=5-9", "bytes=0-", "bytes=-1024"]:
            results[state, span] = read(s3, **FILE, Range=span)
        results[state, "unchanged"] = read(s3, **FILE, IfNoneMatch=etag)
        results[state, "changed"] = read(s3, **FILE, IfNoneMatch='"other"')
        results[state, "not matching"] = read(s3, **FILE, IfMatch='"other"')
        results[state, "whole"] = read(s3, **FILE)
        results[state, "encoded"] = read(s3, **LOG)
        results[state, "length"] = s3.head_object(**FILE)["ContentLength"]
        results[state, "wrong secret"] = read(client(url, "wrong"), **FILE)

    download = io.BytesIO()
    in_parts = TransferConfig(multipart_threshold=65_536, multipart_chunksize=65_536)
    s3.download_fileobj(FILE["Bucket"], FILE["Key"], download, Config=in_parts)
    results["in parts"] = download.getvalue()

    presigned = s3.generate_presigned_url("get_object", FILE)
    for name, link, headers in [
        ("presigned range", presigned, {"Range": "bytes=5-9"}),
        ("presigned", presigned, {}),
        ("presigned again", presigned, {}),
        ("presigned range again", presigned, {"Range": "bytes=5-9"}),
        ("wrong link", client(url, "wrong").generate_presigned_url("get_object", FILE), {}),
    ]:
        response = requests.get(link, headers=headers, timeout=20)
        results[name] = response.status_code, response.content

    s3.put_object(**FILE, Body=b"new", IfMatch=etag)
    results["after a write"] = read(s3, **FILE)
    return results


class Boto3(unittest.TestCase):
    def test_the_results_are_the_direct_ones(self):
        origin = start_mock(self, S3)
        direct = session(origin)
        direct_calls = len(S3.calls)
        self.assertEqual(direct["cold", "bytes=5-9"][0], DATA[5:10])
        self.assertEqual(direct["cold", "encoded"][0], PACKED)
        self.assertEqual(direct["cold", "unchanged"], "304")
        self.assertEqual(direct["cold", "wrong secret"], "SignatureDoesNotMatch")
        self.assertEqual([direct["in parts"], direct["presigned"]], [DATA, (200, DATA)])

        for flags in [[], ["--set", "forward_1xx=true"], ["--ttl", "1h"]]:
            S3.calls.clear()
            proxied = session(start_proxy(self, origin, "--set", "preserve_host=true", *flags))
            for name, result in direct.items():
                with self.subTest(flags=flags, result=name):
                    self.assertTrue(proxied[name] == result, f"{proxied[name]!r:.200} is not {result!r:.200}")
        self.assertLess(len(S3.calls), direct_calls, "under a ttl, some reads are hits")

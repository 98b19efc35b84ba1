"""A JSON-RPC server on standard input and output that lists channels as slack-mcp-server does: at the workspace's own host."""

import json
import sys

from slack_sdk import WebClient


def channel_names(client: WebClient) -> list[str]:
    return [channel["name"] for page in client.conversations_list() for channel in page["channels"]]


def main(slack_url: str) -> None:
    workspace = WebClient("xoxb-test", base_url=f"{slack_url}/api/").auth_test()["url"]
    client = WebClient("xoxb-test", base_url=f"{workspace}api/")
    for line in sys.stdin:
        reply = {"jsonrpc": "2.0", "id": json.loads(line)["id"], "result": channel_names(client)}
        print(json.dumps(reply), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])

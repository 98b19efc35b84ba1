// The official MCP client, before the official server, with the config of docs/recipes.md.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { once } from "node:events";
import http from "node:http";
import { test } from "node:test";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { Server } from "@modelcontextprotocol/sdk/server/index.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { CallToolRequestSchema, ListToolsRequestSchema } from "@modelcontextprotocol/sdk/types.js";
import { LOOPBACK } from "../servers.mjs";
import { inFrontOf } from "./sidecar.mjs";

const KEYS = ["jsonrpc_reads=tools/list,prompts/list,resources/list", "ttl=1m", "override_origin=true", "cache_streams=true"];

for (const [replies, enableJsonResponse] of [["event streams", false], ["JSON", true]]) {
  test(`tools/list hits and tools/call is forwarded, with replies as ${replies}`, async (t) => {
    const handled = { list: 0, call: 0 };
    const server = new Server({ name: "tools", version: "1" }, { capabilities: { tools: {} } });
    server.setRequestHandler(ListToolsRequestSchema, () => {
      handled.list++;
      return { tools: [{ name: "count", inputSchema: { type: "object" } }] };
    });
    server.setRequestHandler(CallToolRequestSchema, () => ({ content: [{ type: "text", text: `${++handled.call}` }] }));
    const transport = new StreamableHTTPServerTransport({ sessionIdGenerator: randomUUID, enableJsonResponse });
    await server.connect(transport);
    const listener = http.createServer((request, response) => transport.handleRequest(request, response));
    await once(listener.listen(0, LOOPBACK), "listening");
    t.after(() => listener.close().closeAllConnections());
    const url = await inFrontOf(t, `http://${LOOPBACK}:${listener.address().port}`, KEYS.flatMap((key) => ["--set", key]));

    const client = new Client({ name: "agent", version: "1" });
    await client.connect(new StreamableHTTPClientTransport(new URL(`${url}/mcp`)));
    for (const expected of ["1", "2", "3", "4"]) {
      assert.equal((await client.listTools()).tools[0].name, "count");
      assert.equal((await client.callTool({ name: "count" })).content[0].text, expected);
    }
    await client.close();
    assert.deepEqual(handled, { list: 1, call: 4 });
  });
}

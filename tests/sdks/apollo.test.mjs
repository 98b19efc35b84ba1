// Apollo Client's persisted queries, through the graphql preset, before Apollo Server.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { ApolloClient, HttpLink, InMemoryCache, gql } from "@apollo/client";
import { PersistedQueryLink } from "@apollo/client/link/persisted-queries";
import { ApolloServer } from "@apollo/server";
import { startStandaloneServer } from "@apollo/server/standalone";
import { LOOPBACK } from "../servers.mjs";
import { inFrontOf } from "./sidecar.mjs";

for (const method of ["GET", "POST"]) {
  test(`persisted queries hit by ${method}, until a mutation`, async (t) => {
    let count = 0;
    const server = new ApolloServer({
      typeDefs: "type Query { count: Int } type Mutation { add: Int }",
      resolvers: { Query: { count: () => count }, Mutation: { add: () => ++count } },
      stopOnTerminationSignals: false,
    });
    const upstream = await startStandaloneServer(server, { listen: { host: LOOPBACK, port: 0 } });
    t.after(() => server.stop());
    const url = await inFrontOf(t, upstream.url, ["--preset", "graphql"]);

    let last;
    const observed = async (target, options) => {
      const response = await fetch(target, options);
      last = `${options.method} ${response.headers.get("cache-status")}`;
      return response;
    };
    const sha256 = (text) => createHash("sha256").update(text).digest("hex");
    const persisted = new PersistedQueryLink({ sha256, useGETForHashedQueries: method === "GET" });
    const link = persisted.concat(new HttpLink({ uri: `${url}/graphql`, fetch: observed }));
    const client = new ApolloClient({ link, cache: new InMemoryCache() });
    const read = async (query = gql`{ count }`) => (await client.query({ query, fetchPolicy: "no-cache" })).data.count;
    const hit = new RegExp(`^${method} staleway; hit`);

    assert.deepEqual([await read(), await read(), await read()], [0, 0, 0]);
    assert.match(last, hit);
    await read(gql`query Unregistered { count }`);
    await read();
    assert.match(last, hit, "registering another query purged this one");
    for (const expected of [1, 2]) {
      await client.mutate({ mutation: gql`mutation { add }` });
      assert.equal(await read(), expected);
    }
  });
}

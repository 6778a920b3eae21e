// Exchanges SDUs of the given sizes with an echo, through iso-on-tcp: PORT SIZE...
"use strict";

const assert = require("node:assert");
const { once } = require("node:events");
const iso = require("iso-on-tcp");

async function main() {
  const [port, ...sizes] = process.argv.slice(2).map(Number);
  setTimeout(() => assert.fail("no answer"), 30000).unref();
  const client = iso.createConnection({ host: "127.0.0.1", port });
  client.resume();
  await once(client, "connect");
  for (const size of sizes) {
    const sdu = Buffer.from(Array.from({ length: size }, (_, index) => (index + size) % 251));
    client.write(sdu);
    const [echo] = await once(client, "message");
    assert.ok(sdu.equals(echo.payload), `the echo of ${size} bytes differs`);
    console.log(size);
  }
  client.close();
}

main();

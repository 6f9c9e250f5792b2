// The four patterns, for either client.
import { setTimeout as sleep } from "node:timers/promises";
import { getOrLoad } from "./get-or-load.js";

export async function tour(send) {
  await send("INVALIDATE", "tour"); // Forgets an earlier run.

  // If-modified-since: the value travels only when it is newer than the client's copy.
  await send("MTSET", "tour:page", "hello", "*", "EX", 60);
  const [status, value, mtime] = await send("MTGET", "tour:page", 0, "WITHMTIME");
  console.log(`page: ${status} ${value}`);
  console.log(`page: ${(await send("MTGET", "tour:page", mtime, "WITHMTIME"))[0]}`);

  // One load per miss, and again after its group is invalidated.
  const countLikes = async () => {
    console.log("counting likes");
    return "7";
  };
  const likes = () => getOrLoad(send, "tour:likes", countLikes, ["EX", 60, "TAG", "tour", "TAG", "user:42"]);
  console.log(`likes: ${await likes()}`);
  console.log(`likes: ${await likes()}`);
  await send("INVALIDATE", "user:42");
  console.log(`likes: ${await likes()}`);

  // When a loader fails, a stale value stands in. Without one, the caller gets the error.
  const fail = () => Promise.reject(new Error("the database is down"));
  await send("MEMOSET", "tour:news", "*", "old news", "PX", 1, "STALE", "1m");
  await sleep(10);
  console.log(`news: ${await getOrLoad(send, "tour:news", fail)}`);
  await getOrLoad(send, "tour:weather", fail).catch((error) => console.log(`weather: ${error.message}`));

  // Time ranges: load the gaps that come with a token, and ask again.
  for (const until of ["2024-01-03", "2024-01-05"]) {
    let reply;
    while ((reply = await send("BUCKETGET", "tour:sales", "2024-01-01", until, "1d", "WAIT", "1s"))[0] !== "hit") {
      for (const [start, end, token] of reply[2]) {
        if (token === null) continue;
        console.log(`loading sales from ${start} to ${end}`);
        const records = [];
        for (let day = start; day < end; day += 86_400) records.push(day, "a sale");
        await send("BUCKETSET", "tour:sales", start, end, "1d", token, "TAG", "tour", "RECORDS", ...records);
      }
    }
    console.log(`sales: ${reply[1].length}`);
  }
}

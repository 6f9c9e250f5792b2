// BullMQ doubles 100 numbers: some jobs are delayed, some fail once, and each result comes back as an event.
import { createRequire } from "node:module";

const { Queue, QueueEvents, Worker } = createRequire(new URL("../../examples/node/", import.meta.url))("bullmq");
const connection = { host: "127.0.0.1", port: Number(process.argv[2]) };
const [queue, events] = [new Queue("doubling", { connection }), new QueueEvents("doubling", { connection })];
const double = async (job) => {
  if (job.data % 10 === 3 && job.attemptsMade === 0) throw new Error("not this time");
  return job.data * 2;
};
const workers = [1, 2].map(() => new Worker("doubling", double, { connection, concurrency: 4 }));
await Promise.all([events, ...workers].map((part) => part.waitUntilReady()));

const job = (data) => ({ name: "double", data, opts: { attempts: 2, delay: data % 10 === 7 ? 50 : 0 } });
const jobs = await queue.addBulk(Array.from({ length: 100 }, (_, index) => job(index + 1)));
events.setMaxListeners(0);
queue.setMaxListeners(0);
const results = await Promise.all(jobs.map((added) => added.waitUntilFinished(events)));
console.log(JSON.stringify({ results, counts: await queue.getJobCounts("completed", "failed") }));
await Promise.all([...workers, events, queue].map((part) => part.close()));

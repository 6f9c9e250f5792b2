// Polls status.json and fills in the page.

import { NONE, age, bytes, count, duration, hitRate, percent, plural } from "./format.js";
import { element, plot } from "./plot.js";

const POLL_MS = 1000;
const TIMEOUT_MS = 5000;

const byId = (id) => document.getElementById(id);

/** Leaves unchanged text alone, so that it can be selected and is not announced again. */
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function showState(state, label, problem) {
  document.body.dataset.state = state;
  document.title = state === "ready" ? "larder" : `${label} · larder`;
  setText(byId("state"), label);
  setText(byId("problem"), problem ?? "");
  byId("problem").hidden = !problem;
}

function showOutage({ totals, topology }) {
  const { backend_down, pending_invalidations, outage_leases } = totals;
  const down = topology === "cluster" ? `${plural(backend_down, "shard")} of the back end` : "the back end";
  const sentences = [`Outage: larder gets no answer from ${down}.`];
  if (outage_leases > 0) sentences.push(`It has granted ${plural(outage_leases, "lease")} by itself since the start.`);
  if (pending_invalidations > 0) sentences.push(`It will repeat ${plural(pending_invalidations, "invalidation")}.`);
  setText(byId("outage"), sentences.join(" "));
  byId("outage").hidden = backend_down === 0;
}

/** One sentence on whether larder is helping. */
function summary({ counting, history, totals }) {
  if (!counting) return "Metrics are turned off, so hits and latency are not counted.";
  if (totals.commands === 0) return "No commands yet. Point a Redis client at larder, and its traffic appears here.";
  const minute = history.slice(-60);
  const total = (field) => Math.round(minute.reduce((sum, point) => sum + point[field], 0));
  const [commands, hits, misses, avoided] = ["commands", "hits", "misses", "loads_avoided"].map(total);
  if (commands + hits + misses === 0) return "No commands in the last minute.";
  if (hits + misses === 0) {
    const hint = "It helps with MTGET, MEMOGET, BUCKETGET, and GET under --cache-prefix.";
    return `In the last minute larder handled ${plural(commands, "command")}, but no cache reads. ${hint}`;
  }
  const reads = `${percent(hitRate(hits, misses))} of ${plural(hits + misses, "read")}`;
  const loads = avoided > 0 ? `, and larder avoided ${plural(avoided, "load")}` : "";
  return `In the last minute the cache answered ${reads}${loads}.`;
}

function showTiles({ totals, near_cache }) {
  const tile = (id, ...texts) => byId(id).querySelectorAll("dd").forEach((node, index) => setText(node, texts[index]));
  const { hits, misses, near_cache_hits, near_cache_misses, near_cache_entries, near_cache_bytes } = totals;
  tile("tile-hits", percent(hitRate(hits, misses)), `of ${plural(hits + misses, "read")} since the start`);
  tile("tile-loads", count(totals.loads_avoided), "by sharing another caller's load");
  tile("tile-bytes", bytes(totals.bytes_saved), "by not resending unchanged values");
  const held = `${near_cache}, ${plural(near_cache_entries, "key")} in ${bytes(near_cache_bytes)}`;
  tile("tile-near", percent(hitRate(near_cache_hits, near_cache_misses)), near_cache === "off" ? "turned off" : held);
}

function showPlots({ history }) {
  const of = (field) => history.map((point) => point[field]);
  const hitRates = history.map((point) => hitRate(point.hits, point.misses));
  plot(byId("plot-commands"), { now: of("commands") }, { format: count });
  plot(byId("plot-hits"), { now: hitRates }, { format: percent, top: 1, empty: "No cache reads" });
  const latencies = { median: of("p50"), p99: of("p99") };
  plot(byId("plot-latency"), latencies, { format: duration, log: true, empty: "No requests" });
  plot(byId("plot-loads"), { now: of("loads_avoided") }, { format: count });
}

/** Fills a section's table, and the note below it. Unchanged cells stay, so that a key can be selected and copied. */
function showTable(id, rows, note) {
  const section = byId(id);
  const body = section.querySelector("tbody");
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((contents, rowIndex) => {
    const row = body.rows[rowIndex] ?? body.insertRow();
    contents.forEach((content, column) => {
      const [shown, cell] = [row.cells[column] ?? row.insertCell(), element("td", "", content)];
      if (!shown.isEqualNode(cell)) shown.replaceWith(cell);
    });
  });
  section.querySelector("table").hidden = rows.length === 0;
  setText(section.querySelector(":scope > .note"), note);
}

const code = (text) => (text === "" ? element("i", "note", "empty") : element("code", "", text));
const keyName = (text) => (text === null ? element("i", "note", "hidden") : code(text));
const bad = (text) => element("span", "bad", text);

function bar(share) {
  const node = element("div", "bar");
  node.style.setProperty("--share", share);
  return node;
}

function showHotKeys({ hot_keys }) {
  if (hot_keys === null) return showTable("hot-keys", [], "Key sampling is turned off.");
  const rows = hot_keys.map(({ key, reads_per_second }) => [
    keyName(key),
    bar(reads_per_second / hot_keys[0].reads_per_second),
    count(reads_per_second),
  ]);
  showTable("hot-keys", rows, rows.length > 0 ? "Estimated from a sample of recent reads." : "No recent reads.");
}

function showRules({ rules }) {
  const rows = rules.map(({ rule, hits, misses, origin_requests, origin_failures }) => [
    code(rule),
    count(hits + misses),
    percent(hitRate(hits, misses)),
    count(origin_requests),
    origin_failures > 0 ? bad(count(origin_failures)) : "0",
  ]);
  showTable("rules", rows, rows.length > 0 ? "Since the start." : "No command has been counted under a rule.");
}

function showNearCache({ near_cache, counting, totals }) {
  if (near_cache === "off") return showTable("near-cache", [], "It is turned off.");
  const counted = [
    ["Hits", totals.near_cache_hits],
    ["Keys read into it", totals.near_cache_fills],
    ["Keys turned away", totals.near_cache_turned_away],
    ["Replies held for a window", totals.near_cache_held_replies],
  ];
  const rows = [...(counting ? counted : []), ["Prefixes that Redis tracks", totals.near_cache_tracked_prefixes]];
  const note = counting ? "Since the start. It pays when hits far outnumber the keys read into it." : "";
  showTable("near-cache", rows.map(([what, number]) => [what, count(number)]), note);
}

function showLeases({ leases, lease_count, totals }) {
  const rows = leases.map(({ key, database, remaining_seconds, waiters }) => [
    keyName(key),
    String(database),
    remaining_seconds === null ? "on another proxy" : duration(remaining_seconds),
    count(waiters),
  ]);
  const more = lease_count > rows.length ? ` The ${rows.length} with the most waiters are shown.` : "";
  const { loads_running, loads_queued, waiters } = totals;
  const loads = `${plural(loads_running, "load")} running here, ${count(loads_queued)} queued by max-loads`;
  const note = `${loads}, ${plural(waiters, "caller")} waiting.${more}`;
  showTable("leases", rows, lease_count + loads_running + loads_queued + waiters > 0 ? note : "Nothing is being loaded.");
}

function showWarmJobs({ warm_jobs }) {
  const rows = warm_jobs.map(({ name, seconds_ago, duration_seconds, failed, error }, index) => {
    const job = element("div", "", element("span", "note", `${index + 1}. `), keyName(name));
    if (error !== null) job.append(element("div", "bad", error));
    if (seconds_ago === null) return [job, "not yet", NONE, failed ? bad("failed") : NONE];
    return [job, `${age(seconds_ago)} ago`, duration(duration_seconds), failed ? bad("failed") : "ok"];
  });
  showTable("warm-jobs", rows, rows.length > 0 ? "" : "None are configured.");
}

function showFollowing({ following }) {
  const rows = following.map(({ source, slot, is_reader, lag_seconds, problem }) => {
    const database = element("div", "", code(source));
    if (problem !== null) database.append(element("div", "bad", problem));
    const reader = is_reader ? "this proxy" : problem === null ? "another proxy" : NONE;
    return [database, code(slot), reader, lag_seconds < 1 ? "under 1 s" : bad(age(Math.round(lag_seconds)))];
  });
  byId("following").hidden = rows.length === 0;
  showTable("following", rows, "");
}

function showTopology({ backend, topology, nodes, totals, ledger_reach_seconds }) {
  const rows = nodes.map(({ address, slots }) => [code(address), topology === "cluster" ? String(slots) : ""]);
  setText(byId("topology").querySelector("th:last-child"), topology === "cluster" ? "Slots" : "");
  const remote = [backend, topology, plural(totals.backend_connections, "connection")].join(" · ");
  const where = topology === "embedded" ? "The embedded store, inside this process" : remote;
  const reach = ledger_reach_seconds === null ? [] : [`invalidations are on record for ${age(ledger_reach_seconds)}`];
  showTable("topology", rows, [where, ...reach].join(" · "));
}

function show(status) {
  const { problem, version, uptime_seconds, threads, totals, counting, key_names } = status;
  const cause = problem && `larder is running, but is not ready: ${problem}`;
  if (totals.backend_down > 0) showState("outage", "Outage", cause);
  else if (problem === null) showState("ready", "Ready");
  else showState("unready", "Not ready", cause);
  for (const note of document.querySelectorAll(".withheld")) note.hidden = note.id !== key_names;
  const facts = [plural(threads, "thread"), plural(totals.connected_clients, "client")];
  setText(byId("process"), [version, `up ${age(uptime_seconds)}`, ...facts].join(" · "));
  setText(byId("summary"), summary(status));
  byId("traffic").hidden = !counting;
  const parts = [showOutage, showHotKeys, showRules, showNearCache, showLeases, showFollowing, showWarmJobs, showTopology];
  for (const part of counting ? [showTiles, showPlots, ...parts] : parts) part(status);
}

async function fetchStatus() {
  const response = await fetch("status.json", { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return response.json();
}

let lastAnswer = null;

async function poll() {
  const status = await fetchStatus().catch(() => null);
  setTimeout(poll, POLL_MS);
  if (status === null) {
    const stale = lastAnswer === null ? "" : ` The numbers below are from ${lastAnswer.toLocaleTimeString()}.`;
    return showState("disconnected", "Disconnected", `larder does not answer. Trying again every second.${stale}`);
  }
  lastAnswer = new Date();
  show(status);
}

poll();

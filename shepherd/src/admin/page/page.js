// Asks the admin port once a second, and draws what it says. All text goes in as text nodes.

const POLL_MS = 1000;
const PATIENCE_MS = 8000;
const PLOT_MS = 120_000;
const FINDINGS_MS = 10_000;
const SHOWN_FINDINGS = 50;
const COLOURS = ["#1f77d0", "#d9730d", "#2a9d58", "#9656c9", "#c9467a"];
const HEALTH = {
  well: "well",
  degraded: "degraded: no fault to spare",
  unavailable: "unavailable: too few replicas",
};

/** @typedef {Node | string | number | null | false} Child */
/** @typedef {{time: number, commits: number, rate: number, lags: number[]}} Sample */

/** @type {Sample[]} */
let samples = [];
let findingsSeen = { count: -1, time: 0, text: "" };

class Unauthorized extends Error {}

/** @param {string} id */
const part = (id) => document.getElementById(id);

/**
 * @param {string} name a tag, and any classes after dots
 * @param {...(Child | Child[])} children
 */
function tag(name, ...children) {
  const [kind, ...classes] = name.split(".");
  const element = document.createElement(kind);
  element.classList.add(...classes);
  element.append(...children.flat().filter((child) => child !== null && child !== false));
  return element;
}

/** @param {string} name @param {Record<string, string>} attributes */
function shape(name, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  Object.entries(attributes).forEach(([key, value]) => element.setAttribute(key, value));
  return element;
}

/** Leaves what has not changed alone, so that it can be selected. @param {string} id @param {Node[]} children */
function draw(id, children) {
  const [old, fresh] = [[...part(id).childNodes], children];
  if (old.length !== fresh.length || old.some((node, at) => !node.isEqualNode(fresh[at]))) {
    part(id).replaceChildren(...fresh);
  }
}

/** @param {string} state */
const badge = (state) => tag(`span.badge.${state}`, state.replaceAll("_", " "));

/** @param {number} count @param {string} noun */
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** @param {string} name @param {string[]} headings @param {Child[][]} rows */
function table(name, headings, rows) {
  const row = (kind, cells) => tag("tr", cells.map((cell) => tag(kind, cell ?? tag("i.quiet", "NULL"))));
  return tag(name, row("th", headings), rows.map((cells) => row("td", cells)));
}

/** @param {string} route */
async function ask(route) {
  const token = sessionStorage.getItem("token") ?? "";
  if (!/^[ -~]+$/.test(token)) throw new Unauthorized();
  const headers = { Authorization: `Bearer ${token}` };
  const response = await fetch(route, { headers, signal: AbortSignal.timeout(PATIENCE_MS) });
  if (response.status === 401) throw new Unauthorized();
  return response.json();
}

/** @param {object} status as `hrdb status --json` prints it */
function drawStatus(status) {
  Object.assign(part("health"), { textContent: HEALTH[status.health], className: `badge ${status.health}` });
  document.title = `HRDB: ${status.health}`;
  part("summary").textContent = [
    `${status.mode} mode on ${status.listen}`,
    `view ${status.view}`,
    counted(status.barrier, "write commit"),
    `log ${(status.log_bytes / 2 ** 20).toFixed(1)} MiB`,
  ].join(" · ");
  draw("replicas", status.replicas.map((replica) => tag("div.card",
    badge(replica.state),
    tag("h3", replica.name, " ", tag("span.quiet", replica.engine, replica.name === status.primary && ", primary")),
    tag("p", `lag ${replica.lag} · ${counted(replica.disagreements, "disagreement")} · ${counted(replica.abstentions, "abstention")}`),
    replica.error && tag("p.quiet", replica.error),
  )));
  const work = status.work;
  const bar = work && Object.assign(tag("progress"), { max: work.tables || 1, value: work.tables_done });
  draw("work", !work ? [] : [tag("p", bar, tag("strong", work.job),
    `: ${work.step} ${work.table}, ${work.tables_done} of ${counted(work.tables, "table")}, ${counted(work.rows_read, "row")} read`)]);
}

/** @param {string} id @param {string} title @param {{name: string, of: (sample: Sample) => number}[]} lines */
function drawPlot(id, title, lines) {
  const latest = samples.at(-1);
  const top = Math.ceil(Math.max(1, ...lines.flatMap((line) => samples.map(line.of))));
  const plot = shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": title });
  const legend = lines.map((line, index) => {
    const points = samples.map((it) => [100 - (100 * (latest.time - it.time)) / PLOT_MS, 100 - (100 * line.of(it)) / top]);
    const [curve, label] = [shape("polyline", { points: points.join(" ") }), tag("span", `${line.name} ${Math.round(line.of(latest))}`)];
    curve.style.color = label.style.color = COLOURS[index % COLOURS.length];
    plot.append(curve);
    return label;
  });
  const axis = tag("div.axis.quiet", tag("span", "2 minutes ago"), tag("span", `scale: 0 to ${top}`), tag("span", "now"));
  draw(id, [tag("figcaption", tag("strong", title), legend), plot, axis]);
}

/** @param {object} status */
function drawPlots({ commits, replicas }) {
  const [time, last] = [performance.now(), samples.at(-1)];
  const rate = last ? (1000 * Math.max(0, commits - last.commits)) / (time - last.time) : 0;
  samples = samples.filter((it) => time - it.time < PLOT_MS && it.lags.length === replicas.length);
  samples.push({ time, commits, rate, lags: replicas.map((replica) => replica.lag) });
  drawPlot("throughput", "Commits a second", [{ name: "now", of: (it) => it.rate }]);
  drawPlot("lag", "Lag, in commits", replicas.map(({ name }, index) => ({ name, of: (it) => it.lags[index] })));
}

/** @param {object[]} clients */
function drawClients(clients) {
  const open = clients.filter((client) => client.state !== "idle");
  const rows = open.sort((a, b) => b.transaction_seconds - a.transaction_seconds).map((client) => [
    client.id, client.user, badge(client.state), `${client.transaction_seconds.toFixed(1)}\u00a0s`,
    client.waits_for.join(", "), tag("code", client.sql),
  ]);
  const listing = table("table", ["Client", "User", "State", "Age", "Waits for", "Latest statement"], rows);
  const total = tag("p.quiet", `${counted(clients.length, "client")} connected, ${open.length} in a transaction.`);
  draw("clients", open.length ? [listing, total] : [total]);
}

/** @param {object} finding as `hrdb findings --json` prints it @param {boolean} open */
function describeFinding(finding, open) {
  const side = (replica) => tag(finding.differed.includes(replica.name) ? "div.card.odd" : "div.card",
    tag("h3", replica.name, " ", tag("span.quiet", replica.version)),
    tag("p", replica.error ?? (replica.count === null ? "no answer on record" : counted(replica.count, "row"))),
    replica.rows.length > 0 && tag("div.scrolls", table("table.rows", finding.columns, replica.rows)),
  );
  const damage = (difference) => tag("div.scrolls",
    tag("p", `Table ${difference.table}`, difference.replica && ` on ${difference.replica}`, `: ${difference.problem}`),
    difference.rows.length > 0 && table("table.rows", ["Row", "Has", "Should have"],
      difference.rows.map((row) => [row.key, row.found.join("\n"), row.expected.join("\n")])),
  );
  const headline = tag("summary", tag("code", finding.id), " ",
    tag("strong", `${finding.differed.join(" and ")} differed from ${finding.differed_from.join(" and ")}`),
    tag("span.quiet", ` · seen ${counted(finding.count, "time")}, last at ${finding.last_seen}`));
  const parameters = finding.parameters.length > 0 && `\n-- with ${finding.parameters.join(", ")}`;
  const whole = tag("details", headline, tag("pre", finding.sql, parameters),
    tag("div.cards", finding.replicas.map(side)), finding.differences.map(damage));
  return Object.assign(whole, { open, id: finding.id });
}

/** They can be large, so they are fetched only now and then, or when there is a new one. @param {number} count */
async function drawFindings(count) {
  if (count === findingsSeen.count && performance.now() - findingsSeen.time < FINDINGS_MS) return;
  const unmuted = (await ask("findings")).filter((finding) => !finding.muted).reverse();
  const [shown, before] = [unmuted.slice(0, SHOWN_FINDINGS), findingsSeen.text];
  findingsSeen = { count, time: performance.now(), text: JSON.stringify(shown) };
  if (findingsSeen.text === before) return;
  const note = shown.length < unmuted.length ? "These are the latest. hrdb findings lists them all." : "";
  draw("findings", [
    ...shown.map((finding, index) => describeFinding(finding, part(finding.id)?.open ?? index === 0)),
    tag("p.quiet", shown.length ? note : "None."),
  ]);
}

/** @param {"data" | "login" | "stale"} view @param {string} trouble */
function show(view, trouble = "") {
  Object.assign(part("trouble"), { textContent: trouble, hidden: !trouble });
  part("login").hidden = view !== "login";
  part("health").hidden = part("summary").hidden = view !== "data";
  part("data").classList.toggle("stale", view === "stale");
  if (view !== "stale") part("data").hidden = view === "login";
  if (view !== "data") document.title = "HRDB";
}

async function refresh() {
  try {
    const [status, clients] = await Promise.all([ask("status"), ask("clients")]);
    drawStatus(status);
    drawPlots(status);
    drawClients(clients);
    show("data");
    await drawFindings(status.findings);
  } catch (error) {
    if (!(error instanceof Unauthorized)) return show("stale", `The shepherd does not answer: ${error.message}`);
    show("login", sessionStorage.getItem("token") ? "That is not this shepherd's token." : "");
  }
}

/** Moves the token out of the address bar. */
function takeToken() {
  if (location.hash.length > 1) sessionStorage.setItem("token", location.hash.slice(1));
  history.replaceState(null, "", location.pathname);
}

part("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", part("token").value.trim());
});
addEventListener("hashchange", takeToken);
takeToken();
for (;;) {
  await refresh();
  await new Promise((resume) => setTimeout(resume, POLL_MS));
}

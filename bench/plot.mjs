// A bar a server and a panel a workload, as SVG. Each panel has its own scale, from zero.
const [PANEL_WIDTH, PANEL_HEIGHT, LABEL_WIDTH, BAR_WIDTH, ROW] = [420, 176, 80, 250, 26];
const OWN_BUILDS = ["staleway", "packaged"];

/**
 * @param {{ title: string, costs: import("./costs.mjs").Cost[] }} panel
 * @param {number} index
 * @returns {string}
 */
function draw({ title, costs }, index) {
  const scale = BAR_WIDTH / Math.max(...costs.map((cost) => cost.most));
  /** @type {(value: number) => string} */
  const x = (value) => (LABEL_WIDTH + value * scale).toFixed(1);
  const bars = costs.map(({ name, median, least, most }, row) => {
    const [y, colour] = [40 + row * ROW, OWN_BUILDS.includes(name) ? "#1a7f5a" : "#a9b1bb"];
    return `<text x="${LABEL_WIDTH - 8}" y="${y + 4}" text-anchor="end">${name}</text>
<rect x="${LABEL_WIDTH}" y="${y - 9}" width="${(median * scale).toFixed(1)}" height="18" rx="2" fill="${colour}"/>
<path d="M${x(least)} ${y}H${x(most)}" stroke="#24292f"/>
<text x="${x(most)}" dx="8" y="${y + 4}">${median.toFixed(1)} µs</text>`;
  });
  const corner = `${16 + (index % 2) * PANEL_WIDTH} ${44 + Math.floor(index / 2) * PANEL_HEIGHT}`;
  return `<g transform="translate(${corner})"><text y="16" font-weight="bold">${title}</text>\n${bars.join("\n")}</g>`;
}

/**
 * @param {{ title: string, costs: import("./costs.mjs").Cost[] }[]} panels
 * @returns {string}
 */
export function plot(panels) {
  const [width, height] = [2 * PANEL_WIDTH + 16, 50 + Math.ceil(panels.length / 2) * PANEL_HEIGHT];
  return `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}"
font-family="sans-serif" font-size="13" fill="#24292f">
<rect width="100%" height="100%" fill="#fff"/>
<text x="16" y="26" font-size="15">Server CPU time a request: median and range. Shorter is cheaper.</text>
${panels.map(draw).join("\n")}
</svg>\n`;
}

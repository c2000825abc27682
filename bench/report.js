// The results as a Markdown table, and as a chart.
import { median } from './tools.js';

/** -1 where less is better. */
const signOf = (unit) => (['s', 'ms', 'KiB', 'MiB'].includes(unit) ? -1 : 1);

function figure(value) {
  return Number(value.toPrecision(3)).toLocaleString('en', { maximumFractionDigits: 3 });
}

function summarise({ name, unit }, samples) {
  const values = samples.map(({ value }) => value);
  const value = median(values);
  const spread = value && (Math.max(...values) - Math.min(...values)) / value;
  const of = (key) => samples.map((sample) => sample[key]);
  return { name, unit, value, spread, cpu: median(of('cpu')), memory: Math.max(...of('memory')) };
}

/** How far behind the best peer another one is still worth running. */
const MARGIN = 1.05;

/** The peers that may yet be the best, and for a figure where less is better, the `limit` that they are under. */
export function stillInTheRace({ ours, peers }, samplesOf) {
  const costOf = (peer) => median(samplesOf(peer).map(({ value }) => value)) ** -signOf(ours.unit);
  const tried = peers.filter((peer) => samplesOf(peer).length > 0);
  const limit = MARGIN * Math.min(...tried.map(costOf));
  return { limit, peers: peers.filter((peer) => !tried.includes(peer) || costOf(peer) <= limit) };
}

/** Sets our median beside the best peer's. A row has a `target` ratio, or a `limit` on the difference. */
export function judge(row, samplesOf) {
  const [ours, ...peers] = [row.ours, ...row.peers].map((probe) => summarise(probe, samplesOf(probe)));
  const sign = signOf(ours.unit);
  const [peer] = peers.sort((a, b) => sign * (b.value - a.value));
  const { title, target, limit, headline } = row;
  if (limit !== undefined) {
    const excess = ours.value - (peer?.value ?? 0);
    const result = `${peer ? '+' : ''}${figure(excess)} ${ours.unit}`;
    return { title, ours, peer, result, goal: `at most ${limit}`, missed: excess > limit };
  }
  const ratio = (ours.value / peer.value) ** sign;
  return {
    title,
    ours,
    peer,
    headline,
    ratio,
    result: `${ratio.toFixed(2)}x`,
    goal: `${target?.toFixed(2)}x`,
    missed: ratio < target,
  };
}

export function table(results) {
  const value = (side) =>
    side ? `${figure(side.value)} ${side.unit} ±${Math.round(side.spread * 50)}%` : '';
  const pair = ({ ours, peer }, key, digits) =>
    [ours, peer]
      .filter((side) => side?.[key] >= 0)
      .map((side) => side[key].toFixed(digits))
      .join(' / ');
  const rows = results.map((row) => [
    ...[row.title, value(row.ours), row.peer?.name ?? '', value(row.peer), row.result],
    ...[pair(row, 'cpu', 1), pair(row, 'memory', 0)],
  ]);
  const head = ['Work', 'vdmount', 'Peer', "Peer's", 'Result', 'CPU s', 'Peak MiB'];
  return [head, head.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |`).join('\n');
}

/** Bars on a logarithmic scale, from the line where we and the peer are equal. */
export function chart(results) {
  const rows = results.filter(({ headline }) => headline);
  const [origin, perDoubling, pitch] = [470, 62, 24];
  const [width, height] = [860, rows.length * pitch + 56];
  const x = (ratio) => origin + Math.log2(ratio) * perDoubling;
  const text = (left, top, anchor, words) =>
    `<text x="${left.toFixed(0)}" y="${top}" text-anchor="${anchor}">${words}</text>`;
  const grid = [1, 2, 4, 8, 16, 32].map(
    (ratio) =>
      `<path d="M${x(ratio)} 30V${height - 22}" stroke="${ratio === 1 ? '#444' : '#ddd'}"/>${text(x(ratio), height - 8, 'middle', `${ratio}x`)}`,
  );
  const bars = rows.map(({ title, peer, ratio }, index) => {
    const top = 36 + index * pitch;
    const [left, right] = [Math.min(origin, x(ratio)), Math.max(origin, x(ratio))];
    return [
      text(origin - 24, top + 12, 'end', `${title} <tspan fill="#777">(${peer.name})</tspan>`),
      `<rect x="${left.toFixed(0)}" y="${top}" width="${(right - left).toFixed(0)}" height="16" fill="${ratio < 1 ? '#c55' : '#2a7ab9'}"/>`,
      text(right + 6, top + 12, 'start', `${ratio.toFixed(1)}x`),
    ].join('');
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12">`,
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    text(origin, 18, 'middle', 'How many times faster vdmount is than the peer'),
    ...grid,
    ...bars,
    '</svg>\n',
  ].join('\n');
}

// The results as Markdown, and as a chart.
import { cpus, release } from 'node:os';
import { versionOf } from './peers.js';
import { median } from './tools.js';

/** -1 where less is better. */
export const signOf = (unit) => (['s', 'ms', 'KiB', 'MiB'].includes(unit) ? -1 : 1);

function figure(value) {
  return Number(value.toPrecision(3)).toLocaleString('en', { maximumFractionDigits: 3 });
}

function summarise({ name, unit }, samples) {
  const values = samples.map(({ value }) => value);
  const value = median(values);
  const range = value && (Math.max(...values) - Math.min(...values)) / value;
  const spread = values.length > 1 ? ` ±${Math.round(range * 50)}%` : '';
  const of = (key) => samples.map((sample) => sample[key]);
  return { name, unit, value, spread, cpu: median(of('cpu')), memory: Math.max(...of('memory')) };
}

/** Sets our median beside the best peer's. A row has a `target` ratio, or a `limit` on the difference. */
export function judge(row, samplesOf) {
  const measured = row.peers.filter((probe) => samplesOf(probe).length > 0);
  if (measured.length === 0 && row.peers.length > 0) throw new Error('no peer ran');
  const [ours, ...peers] = [row.ours, ...measured].map((probe) => summarise(probe, samplesOf(probe)));
  const sign = signOf(ours.unit);
  const [peer] = peers.sort((a, b) => sign * (b.value - a.value));
  const { title, target, limit, headline } = row;
  if (limit !== undefined) {
    const excess = ours.value - (peer?.value ?? 0);
    const result = `${peer ? '+' : ''}${figure(excess)} ${ours.unit}`;
    return { title, ours, peer, result, goal: `at most ${limit} ${ours.unit}`, missed: excess > limit };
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

function table(results) {
  const value = (side) => (side ? `${figure(side.value)} ${side.unit}${side.spread}` : '');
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

const DEBIANS_PEERS = { QEMU: 'qemu-img', nbdkit: 'nbdkit', xmount: 'xmount' };

/** The sections in order, and then the targets that were missed and what could not be measured. */
export function report(results, failures, rounds) {
  const versions = Object.entries(DEBIANS_PEERS).map(([name, program]) => `${name} ${versionOf(program)}`);
  const machine = `${cpus().length} x ${cpus()[0].model}, Linux ${release()}, Node ${process.version}`;
  const list = (heading, lines) =>
    lines.length > 0 ? [`## ${heading}`, lines.map((line) => `- ${line}`).join('\n')] : [];
  const misses = results.filter(({ missed }) => missed);
  return [
    `${machine}, ${rounds} rounds. Where a row gives no version: ${versions.join(', ')}.`,
    ...[...new Set(results.map(({ section }) => section))].flatMap((heading) => [
      `## ${heading}`,
      table(results.filter(({ section }) => section === heading)),
    ]),
    ...list(
      'Short of the target',
      misses.map(({ section, title, result, goal }) => `${section}, ${title}: ${result} (${goal})`),
    ),
    ...list('Not measured', failures),
  ].join('\n\n');
}

/** Bars on a logarithmic scale, from the line where we and the peer are equal. */
export function chart(results) {
  const rows = results.filter(({ headline }) => headline);
  const [origin, perDoubling, pitch] = [590, 62, 24];
  const [width, height] = [940, rows.length * pitch + 56];
  const x = (ratio) => origin + Math.log2(ratio) * perDoubling;
  const text = (left, top, anchor, words) =>
    `<text x="${left.toFixed(0)}" y="${top}" text-anchor="${anchor}">${words}</text>`;
  const escaped = (words) => words.replace(/[&<]/g, (sign) => `&#${sign.charCodeAt(0)};`);
  const grid = [0.5, 1, 2, 4, 8, 16, 32].map(
    (ratio) =>
      `<path d="M${x(ratio)} 30V${height - 22}" stroke="${ratio === 1 ? '#444' : '#ddd'}"/>${text(x(ratio), height - 8, 'middle', `${ratio}x`)}`,
  );
  const bars = rows.map(({ title, peer, ratio }, index) => {
    const top = 36 + index * pitch;
    const [left, right] = [Math.min(origin, x(ratio)), Math.max(origin, x(ratio))];
    return [
      text(
        x(0.5) - 8,
        top + 12,
        'end',
        `${escaped(title)} <tspan fill="#777">(${escaped(peer.name)})</tspan>`,
      ),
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

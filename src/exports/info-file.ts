// The text of a mount's .info file.
import { printable } from '../base/text.js';
import { formatSize } from '../base/units.js';
import type { OpenLayer } from '../open/chain.js';

export type Section = [title: string, facts: ([name: string, value: string] | string)[]];

export function sizeText(bytes: number): string {
  return `${bytes} bytes (${formatSize(bytes)})`;
}

export function layerSection(layer: OpenLayer, index: number): Section {
  const { label, format, variant, disk, facts = [] } = layer;
  const kind = variant ? `${format} (${variant})` : format;
  return [`Layer ${index + 1}: ${label}`, [['Format', kind], ['Size', sizeText(disk.size)], ...facts]];
}

export function render(sections: Section[]): Buffer {
  const lines = sections.flatMap(([title, facts]) => [
    title,
    ...facts.map((fact) => `  ${typeof fact === 'string' ? fact : fact.join(': ')}`),
    '',
  ]);
  return Buffer.from(lines.map(printable).join('\n'));
}

// A tree of volumes in words, and as JSON. The words are safe to print.
import { printable } from '../base/text.js';
import { formatSize } from '../base/units.js';
import { describeTable } from './partitions/contents.js';
import { describeVolume } from './probe/index.js';
import type { Obstacle } from './system.js';
import type { VolumeNode } from './tree.js';

export function obstacleOf({ volume }: VolumeNode): Obstacle | undefined {
  return volume?.disk ? undefined : volume?.obstacle;
}

const gapsOf = ({ volume }: VolumeNode): string | undefined => (volume?.disk ? volume.gaps : undefined);

function sizeOf({ member, volume }: VolumeNode): number | undefined {
  return member ? member.disk.size : volume?.disk ? undefined : volume?.size;
}

/** What keeps it from being whole. */
export function troubleOf(node: VolumeNode): string | undefined {
  const [obstacle, gaps] = [obstacleOf(node), gapsOf(node)];
  if (obstacle) return printable(`${obstacle.state}: ${obstacle.reason}`);
  return gaps && printable(`incomplete: ${gaps}`);
}

function heldBy({ contents }: VolumeNode): string | undefined {
  if (contents?.failure) return `not read: ${contents.failure.reason}`;
  if (contents?.volume) return `holds ${describeVolume(contents.volume)}`;
  return contents?.table && `holds ${describeTable(contents.table)}`;
}

function lineOf(node: VolumeNode): string {
  const { name, volume } = node;
  const size = sizeOf(node);
  const kind = [size === undefined ? '' : formatSize(size), volume?.description].filter(Boolean).join(', ');
  return printable(`${name}  (${[kind, heldBy(node), troubleOf(node)].filter(Boolean).join('; ')})`);
}

/** For a refusal, which names what there is. */
export function listOfVolumes(nodes: VolumeNode[]): string {
  return nodes.flatMap((node) => (node.volume ? [`  ${lineOf(node)}`] : [])).join('\n');
}

/** Whether the tree says more than one disk's partition table does. */
export function hasDepth(nodes: VolumeNode[]): boolean {
  return nodes.slice(1).some(({ system, parents }) => system !== 'partition' || parents[0] !== nodes[0]);
}

/** A volume on several members is drawn in full under the first. */
export function treeLines(nodes: VolumeNode[]): string[] {
  const drawn = new Set<VolumeNode>();
  function draw(node: VolumeNode, branch: string, indent: string): string[] {
    if (drawn.has(node)) return [`${branch}${node.name}  (see above)`];
    drawn.add(node);
    const children = nodes.filter(({ parents }) => parents.includes(node));
    const facts = node.system === 'partition' ? [] : (node.volume?.facts ?? []);
    return [
      branch + lineOf(node),
      ...facts.map(([name, value]) =>
        printable(`${indent}${children.length > 0 ? '│' : ' '}   ${name}: ${value}`),
      ),
      ...children.flatMap((child) =>
        child === children.at(-1)
          ? draw(child, `${indent}└─ `, `${indent}   `)
          : draw(child, `${indent}├─ `, `${indent}│  `),
      ),
    ];
  }
  return nodes.filter(({ volume }) => !volume).flatMap((disk) => draw(disk, '', ''));
}

/** The disks and their volumes, each after its `members`. */
export function treeJson(nodes: VolumeNode[]): object[] {
  return nodes.map((node) => {
    const { name, fileName, system = 'disk', volume, contents, parents } = node;
    const [obstacle, gaps, held] = [obstacleOf(node), gapsOf(node), contents?.volume];
    return {
      ...{ name, system, description: volume?.description, size: sizeOf(node) },
      file: volume?.disk && `volumes/${fileName}`,
      members: parents.map((parent) => parent.name),
      state: obstacle?.state ?? (gaps ? 'incomplete' : 'open'),
      reason: obstacle?.reason ?? gaps,
      decrypted: node.isDecrypted,
      holds: held && { type: held.type, name: held.name, label: held.label },
      'partition-table': contents?.table?.scheme,
      facts: volume?.facts?.map(([name, value]) => ({ name, value })),
    };
  });
}

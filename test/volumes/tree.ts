// The volumes of some image files, found in this process.
import { basename } from 'node:path';
import { onTestFinished } from 'vitest';
import { readBytes } from '../../src/disk/io.js';
import { openDisks } from '../../src/exports/index.js';
import { Session } from '../../src/open/session.js';
import { findVolumes } from '../../src/volumes/walk.js';

/** `files` are images of any format, and `keyFile` lists paths. All is closed when the test ends. */
export async function treeOf(files: string[], keyFile: string[] = []) {
  const session = new Session({ keyFile });
  onTestFinished(() => session.close());
  const disks = [];
  for (const file of files) {
    const { top } = await openDisks(session, { image: file, options: { volumes: true }, unchecked: true });
    disks.push({ name: basename(file).replace(/\.[^.]*$/, ''), disk: top.disk, sectorSize: top.sectorSize });
  }
  const nodes = (await findVolumes(disks, session)).filter(({ volume }) => volume);
  function node(name: string) {
    const found = nodes.find((one) => one.name === name);
    if (!found) throw new Error(`no ${name} among ${nodes.map((one) => one.name).join(', ')}`);
    return found;
  }
  function disk(name: string) {
    const volume = node(name).volume!;
    if (!volume.disk) throw new Error(`${name} is ${volume.obstacle.state}: ${volume.obstacle.reason}`);
    return volume.disk;
  }
  return {
    nodes,
    names: nodes.map(({ name }) => name),
    node,
    disk,
    bytes: (name: string) => readBytes(disk(name), 0, disk(name).size, name),
    obstacle(name: string) {
      const volume = node(name).volume!;
      return volume.disk ? undefined : volume.obstacle;
    },
  };
}

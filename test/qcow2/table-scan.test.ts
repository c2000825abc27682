import { expect, test } from 'vitest';
import { newHeader } from '../../src/formats/qcow2/create/empty.js';
import { clustersOf, readEntry, writeEntry } from '../../src/formats/qcow2/metadata/entry.js';
import { geometryOf } from '../../src/formats/qcow2/metadata/header.js';
import { NOWHERE, TableScan, UNUSUAL } from '../../src/formats/qcow2/metadata/table-scan.js';
import { random } from '../support/data.js';

test.each([
  { clusterSize: 512 },
  { clusterSize: 4096, version: 2 },
  { clusterSize: 2 ** 21 },
  { clusterSize: 16384, extendedL2: true },
  { clusterSize: 4096, dataFile: { name: 'data' } },
])('a scan calls only sound entries ordinary, and finds their clusters: %j', (settings) => {
  const geometry = geometryOf(newHeader({ size: 0, ...settings }));
  const { clusterSize, entrySize, external } = geometry;
  const [scan, next] = [new TableScan(geometry), random(clusterSize)];
  const seen = { ordinary: 0, unusual: 0 };
  for (let round = 0; round < 50; round++) {
    for (let at = 0; at < 512; at += entrySize) {
      const host = next(4) ? next(2 ** (1 + next(30))) * clusterSize : 0;
      writeEntry(
        scan.bytes,
        at,
        { host, copied: host > 0 && !next(2), packed: 0, stored: +(host > 0), zero: 0 },
        geometry,
      );
      if (next(2)) scan.bytes[at + next(entrySize)] ^= 1 << next(8);
    }
    for (const [slot, cluster] of scan
      .decode()
      .subarray(0, 512 / entrySize)
      .entries()) {
      seen[cluster === UNUSUAL ? 'unusual' : 'ordinary']++;
      if (cluster === UNUSUAL) continue;
      const bytes = scan.bytes.subarray(slot * entrySize, (slot + 1) * entrySize);
      const [entry, again] = [readEntry(bytes, 0, geometry), Buffer.alloc(entrySize)];
      writeEntry(again, 0, entry, geometry);
      expect([again, clustersOf(entry, geometry), entry.copied]).toEqual([
        bytes,
        cluster === NOWHERE ? [] : [cluster],
        scan.isCopied(slot),
      ]);
    }
  }
  expect(seen.unusual).toBeGreaterThan(100);
  expect(seen.ordinary).toBeGreaterThan(external ? 100 : seen.unusual);
});

// The clear bytes of a disk that is stored encrypted, each sector at its own offset. Closing it closes that disk.
import { alignDown, alignUp } from '../base/units.js';
import { withBuffer } from './buffers.js';
import { allData, type Disk, type Extent, type ResizableDisk } from './disk.js';
import { writeZeros } from './io.js';
import { RangeLock } from './range-lock.js';
import type { SectorCipher } from './sector-cipher.js';

export class DecryptedDisk<Stored extends Disk = Disk> implements Disk {
  size: number;

  constructor(
    protected readonly stored: Stored,
    protected readonly cipher: SectorCipher,
  ) {
    this.size = alignDown(stored.size, cipher.sectorSize);
  }

  read(into: Buffer, offset: number): Promise<void> {
    const [start, end] = this.sectorsAround(offset, into.length);
    if (end - start === into.length) return this.readSectors(into, start);
    return withBuffer(end - start, async (sectors) => {
      await this.readSectors(sectors, start);
      sectors.copy(into, 0, offset - start);
    });
  }

  async *extents(offset: number, length: number): AsyncIterable<Extent> {
    const end = offset + length;
    const [first, last] = this.sectorsAround(offset, length);
    const { sectorSize, sparse } = this.cipher;
    for await (const extent of sparse ? this.stored.extents(first, last - first) : allData(offset, length)) {
      // A sector with any data in it is data.
      const align = extent.kind === 'data' ? alignUp : alignDown;
      const until = Math.min(end, align(extent.offset + extent.length, sectorSize));
      if (until > offset) yield { offset, length: until - offset, kind: extent.kind, depth: 0 };
      offset = Math.max(offset, until);
    }
    if (offset < end) yield { offset, length: end - offset, kind: 'data', depth: 0 };
  }

  close(): Promise<void> {
    return this.stored.close();
  }

  protected sectorsAround(offset: number, length: number): [start: number, end: number] {
    const { sectorSize } = this.cipher;
    return [alignDown(offset, sectorSize), alignUp(offset + length, sectorSize)];
  }

  protected async readSectors(into: Buffer, offset: number): Promise<void> {
    await this.stored.read(into, offset);
    await this.cipher.decrypt(into, offset);
  }
}

/** Its size may be any, while what is stored is whole sectors. It can grow only if its cipher is `sparse`. */
export class EncryptedDisk extends DecryptedDisk<ResizableDisk> implements ResizableDisk {
  /** A write to part of a sector rewrites all of it, which those who use the rest must not see. */
  readonly #lock = new RangeLock();

  override read(into: Buffer, offset: number): Promise<void> {
    const [start, end] = this.sectorsAround(offset, into.length);
    return this.#lock.with(start, end, false, () => super.read(into, offset));
  }

  write(data: Buffer, offset: number): Promise<void> {
    const [start, end] = this.sectorsAround(offset, data.length);
    return this.#lock.with(start, end, true, () =>
      withBuffer(end - start, async (sectors) => {
        const partial = sectors.length > data.length;
        if (partial) await this.#surround(data, sectors, offset - start, start);
        await this.cipher.encrypt(partial ? sectors : data, sectors, start);
        await this.stored.write(sectors, start);
        this.size = Math.max(this.size, offset + data.length);
      }),
    );
  }

  willFill(offset: number, length: number): void {
    this.stored.willFill?.(offset, length);
  }

  async zero(offset: number, length: number): Promise<void> {
    const { sectorSize, sparse } = this.cipher;
    const limit = Math.min(offset + length, this.size);
    const [start, end] = [alignUp(offset, sectorSize), alignDown(limit, sectorSize)];
    if (!sparse || start >= end) return writeZeros(this, offset, limit - offset);
    await writeZeros(this, offset, start - offset);
    await this.#lock.with(start, end, true, () => this.stored.zero(start, end - start));
    await writeZeros(this, end, limit - end);
  }

  async resize(size: number): Promise<void> {
    const end = alignUp(size, this.cipher.sectorSize);
    await this.zero(size, end - size);
    await this.#lock.with(Math.min(size, this.size), Infinity, true, async () => {
      await this.stored.resize(end);
      this.size = size;
    });
  }

  flush(): Promise<void> {
    return this.stored.flush();
  }

  /** Fills `sectors` with `data`, and with the `skip` bytes before it and the rest after it as they are now. */
  async #surround(data: Buffer, sectors: Buffer, skip: number, start: number): Promise<void> {
    const { sectorSize } = this.cipher;
    for (const at of new Set([0, sectors.length - sectorSize])) {
      if (at >= skip && at + sectorSize <= skip + data.length) continue;
      const sector = sectors.subarray(at, at + sectorSize);
      if (start + at < this.stored.size) await this.readSectors(sector, start + at);
      else sector.fill(0);
    }
    data.copy(sectors, skip);
  }
}

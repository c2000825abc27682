import { KiB } from '../../base/units.js';

interface RecordLayout<Values> {
  readonly size: number;
  write(bytes: Buffer, values: Values, at: number): Buffer;
}

/** Records one after another in a buffer that grows, after `length` bytes that are left for the caller. */
export class RecordList<Values> {
  #room = Buffer.alloc(4 * KiB);

  constructor(
    private readonly layout: RecordLayout<Values>,
    private length = 0,
  ) {}

  get bytes(): Buffer {
    return this.#room.subarray(0, this.length);
  }

  add(values: Values): void {
    const { layout, length } = this;
    if (length + layout.size > this.#room.length)
      this.#room = Buffer.concat([this.#room], 2 * this.#room.length);
    layout.write(this.#room, values, length);
    this.length += layout.size;
  }
}

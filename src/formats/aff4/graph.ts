// What the volumes say about their objects, as RDF statements.
import { EventEmitter } from 'node:events';
import { damaged, explain, unsupported } from '../../base/error.js';
import { printable } from '../../base/text.js';
import { ALGORITHMS, MAX_STATEMENTS, PRE_STANDARD_SCHEMA, SCHEMA, TURTLE } from './layout.js';

const RDF_TYPE = 'http://www.w3.org/1999/02/22-rdf-syntax-ns#type';
const LONGEST_MESSAGE = 200;

export interface StoredHash {
  /** As `crypto.createHash` calls it. */
  algorithm: string;
  stored: string;
  /** Set if it is a hash of the block hashes and the map, and not of the bytes. */
  ofBlockMap: boolean;
}

const inSchema = (name: string): string | undefined =>
  name.startsWith(SCHEMA) ? name.slice(SCHEMA.length) : undefined;

/** Properties and types go by their names within the AFF4 schema. */
export class Graph {
  /** By subject and property: each value, and its data type. */
  readonly #subjects = new Map<string, Map<string, Map<string, string>>>();
  #statements = 0;
  /** Set if it uses the vocabulary from before the standard. */
  preStandard = false;

  async add(turtle: string): Promise<void> {
    const { Parser } = await import('n3');
    await new Promise<void>((resolve, reject) => {
      const refuse = (error: unknown): void =>
        reject(
          damaged(`${TURTLE} is damaged: ${printable(explain(error).reason.slice(0, LONGEST_MESSAGE))}`),
        );
      // The parser throws on some damage. It would take a string later, where that could not be caught.
      const input = new EventEmitter();
      new Parser({ format: 'text/turtle' }).parse(input, (error, quad) => {
        if (error) return refuse(error);
        if (!quad) return resolve();
        if (++this.#statements > MAX_STATEMENTS)
          return reject(unsupported(`${TURTLE} has more than ${MAX_STATEMENTS} statements`));
        const { subject, predicate, object } = quad;
        if (predicate.value.startsWith(PRE_STANDARD_SCHEMA)) this.preStandard = true;
        const isType = predicate.value === RDF_TYPE;
        const property = isType ? 'type' : inSchema(predicate.value);
        const value = isType ? inSchema(object.value) : object.value;
        const datatype = object.termType === 'Literal' ? inSchema(object.datatype.value) : undefined;
        if (property && value !== undefined) this.#set(subject.value, property, value, datatype ?? '');
      });
      try {
        input.emit('data', turtle || ' ');
        input.emit('end');
      } catch (error) {
        refuse(error);
      }
    });
  }

  #set(subject: string, property: string, value: string, datatype: string): void {
    if (!this.#subjects.has(subject)) this.#subjects.set(subject, new Map());
    const properties = this.#subjects.get(subject)!;
    if (!properties.has(property)) properties.set(property, new Map());
    properties.get(property)!.set(value, datatype);
  }

  values(subject: string, property: string): string[] {
    return [...(this.#subjects.get(subject)?.get(property)?.keys() ?? [])];
  }

  /** The first, which is that of the volume that was named. */
  value(subject: string, property: string): string | undefined {
    return this.values(subject, property)[0];
  }

  /** Whether both describe the same volume or stream. */
  overlaps(other: Graph): boolean {
    return [...other.#subjects.keys()].some(
      (subject) => subject.startsWith('aff4:') && this.#subjects.has(subject),
    );
  }

  is(subject: string, ...types: string[]): boolean {
    return this.values(subject, 'type').some((type) => types.includes(type));
  }

  /** In the order of their names, since that of the statements means nothing. */
  ofType(...types: string[]): string[] {
    return [...this.#subjects.keys()].filter((subject) => this.is(subject, ...types)).sort();
  }

  count(subject: string, property: string): number | undefined {
    const texts = this.values(subject, property);
    // Each part of a split set but the last gives a size of 0.
    const [text, other] =
      property === 'size' && texts.length > 1 ? texts.filter((one) => one !== '0') : texts;
    if (text === undefined) return undefined;
    const what = `the ${property} of ${printable(subject)}`;
    if (other !== undefined) throw damaged(`${what} has two values`);
    if (!/^\+?\d+$/.test(text)) throw damaged(`${what} is not a number`);
    if (!Number.isSafeInteger(Number(text))) throw unsupported(`${what} is over the limit of 8 PiB`);
    return Number(text);
  }

  /** Those of an algorithm that the standard defines. */
  hashes(subject: string, property = 'hash'): StoredHash[] {
    return [...(this.#subjects.get(subject)?.get(property) ?? [])].flatMap(([value, datatype]) => {
      const name = datatype.replace(/^blockMapHash/, '');
      const algorithm = ALGORITHMS.get(name.toLowerCase());
      const stored = printable(value.trim().toLowerCase());
      return algorithm ? { algorithm, stored, ofBlockMap: name !== datatype } : [];
    });
  }
}

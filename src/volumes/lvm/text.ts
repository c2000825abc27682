// LVM's metadata is text: sections in braces, and names with a number, a string or a list of those.
import { damaged } from '../../base/error.js';
import { printable } from '../../base/text.js';

type Scalar = string | number;
type Value = Scalar | Scalar[] | Section;

const MAX_DEPTH = 8;
const MAX_TOKENS = 4_000_000;

export class Section {
  readonly values = new Map<string, Value>();

  constructor(readonly name: string) {}

  has(key: string): boolean {
    return this.values.has(key);
  }

  /** A count, an offset or a size. */
  number(key: string, otherwise?: number): number {
    const value = this.values.get(key) ?? otherwise;
    return isCount(value) ? value : this.#lacks(key);
  }

  text(key: string, otherwise?: string): string {
    const value = this.values.get(key) ?? otherwise;
    return typeof value === 'string' ? value : this.#lacks(key);
  }

  list(key: string): Scalar[] {
    const value = this.values.get(key) ?? [];
    return Array.isArray(value) ? value : this.#lacks(key);
  }

  hasFlag(flag: string): boolean {
    return this.list('status').includes(flag) || this.list('flags').includes(flag);
  }

  /** Its own sections, or those of the one named. */
  sections(key?: string): Section[] {
    const parent = key === undefined ? this : this.values.get(key);
    return parent instanceof Section
      ? [...parent.values.values()].filter((one) => one instanceof Section)
      : [];
  }

  #lacks(key: string): never {
    throw damaged(`its LVM metadata has no valid ${key} in ${printable(this.name)}`);
  }
}

export const isCount = (value: unknown): value is number =>
  Number.isSafeInteger(value) && (value as number) >= 0;

/** Gives punctuation and words as they are, strings with their opening quote, and '' at the end. */
function tokensOf(text: string): () => string {
  const token = /\s+|#.*|([^\s"#={}[\],]+|[^])/y;
  let count = 0;
  function restOfString(): string {
    const start = token.lastIndex;
    let end = start;
    for (; text[end] !== '"'; end += text[end] === '\\' ? 2 : 1) {
      if (end >= text.length) throw damaged('its LVM metadata ends within a string');
    }
    token.lastIndex = end + 1;
    return text.slice(start, end).replace(/\\([^])/g, '$1');
  }
  return () => {
    while (token.lastIndex < text.length) {
      if (++count > MAX_TOKENS) throw damaged('its LVM metadata has too many words');
      const word = token.exec(text)![1];
      if (word) return word === '"' ? word + restOfString() : word;
    }
    return '';
  };
}

export function parseText(text: string): Section {
  const next = tokensOf(text);
  const malformed = (): Error => damaged('its LVM metadata is malformed');

  function scalar(token: string): Scalar {
    if (token.startsWith('"')) return token.slice(1);
    if (!/^[-\d.]/.test(token)) throw malformed();
    return Number(token);
  }

  function list(): Scalar[] {
    const items: Scalar[] = [];
    for (let token = next(); token !== ']'; token = next()) if (token !== ',') items.push(scalar(token));
    return items;
  }

  function section(name: string, depth: number): Section {
    const result = new Section(name);
    for (let key = next(); key !== (depth > 0 ? '}' : ''); key = next()) {
      const mark = next();
      if (mark === '{' && depth < MAX_DEPTH) result.values.set(key, section(key, depth + 1));
      else if (mark === '=') {
        const first = next();
        result.values.set(key, first === '[' ? list() : scalar(first));
      } else throw malformed();
    }
    return result;
  }

  return section('the text', 0);
}

// Reads and checks the JSON file that describes an environment.
import { readFileSync } from 'node:fs';

const url = {
  accepts: (value) => typeof value === 'string' && /^[a-z][a-z\d+]*:\/\/./i.test(value),
  wanted: 'a URL, such as "http://127.0.0.1:8080/disk.raw"',
};

const KEYS = {
  version: { accepts: (value) => value === 1, wanted: '1' },
  name: { accepts: (value) => typeof value === 'string' && value !== '', wanted: "the machine's name" },
  memoryMiB: { accepts: (value) => Number.isInteger(value) && value > 0, wanted: 'a whole number above 0' },
  system: url,
  cdrom: { ...url, optional: true },
  floppy: { ...url, optional: true },
};

/** Windows editors add a byte-order mark, and PowerShell writes UTF-16. */
function decode(bytes) {
  const encoding = { 0xff: 'utf-16le', 0xfe: 'utf-16be' }[bytes[0]] ?? 'utf-8';
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch (cause) {
    throw new Error('its encoding is unknown; save it as UTF-8', { cause });
  }
}

function check(given) {
  if (given?.constructor !== Object) throw new Error('it must hold one JSON object');
  const unknown = Object.keys(given).find((key) => !Object.hasOwn(KEYS, key));
  if (unknown !== undefined) {
    throw new Error(`${JSON.stringify(unknown)} is not one of the keys ${Object.keys(KEYS).join(', ')}`);
  }
  const environment = {};
  for (const [key, { accepts, wanted, optional }] of Object.entries(KEYS)) {
    const value = typeof given[key] === 'string' ? given[key].trim() : given[key];
    if (optional && (value ?? '') === '') continue;
    if (!accepts(value))
      throw new Error(`"${key}" is ${JSON.stringify(value) ?? 'missing'}; it must be ${wanted}`);
    environment[key] = value;
  }
  return environment;
}

export function readEnvironment(path) {
  try {
    return check(JSON.parse(decode(readFileSync(path))));
  } catch (cause) {
    throw new Error(`${path}: ${cause.message}`, { cause });
  }
}

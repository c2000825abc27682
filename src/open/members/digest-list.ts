// Lists of digests: those of sha256sum and its kin, of BSD and OpenSSL, of an appliance's manifest, and of a bag.

export interface DigestLine {
  /** As `crypto.createHash` takes it, if the line says. */
  algorithm?: string;
  /** The file's, if the line says. */
  name?: string;
  /** In lower-case hex. */
  stored: string;
}

const TAGGED = /^(md5|sha-?1|sha2?-?(?:224|256|384|512)) ?\((.+)\) ?= ?([\da-f]+)\s*$/is;
const PLAIN = /^([\da-f]+)(?:[ \t]+\*?(?=[^ \t])(.+)|[ \t]*)$/is;
/** A row of the table that PowerShell's Get-FileHash prints. */
const ROW = /^(md5|sha(?:1|256|384|512)) +([\da-f]+) +(.+)$/is;
const ESCAPES: Record<string, string> = { n: '\n', r: '\r' };

function parseLine(line: string): DigestLine | undefined {
  const [, kind, tagged, digest] = TAGGED.exec(line) ?? [];
  if (kind)
    return { algorithm: kind.toLowerCase().replace(/2?-/, ''), name: tagged, stored: digest!.toLowerCase() };
  const [, column, hash, path] = ROW.exec(line) ?? [];
  if (column) return { algorithm: column.toLowerCase(), name: path, stored: hash!.toLowerCase() };
  const [, stored, name] = PLAIN.exec(line) ?? [];
  return stored ? { name, stored: stored.toLowerCase() } : undefined;
}

/** Other lines, such as comments and those of a signature, are passed over. */
export function digestLines(text: string): DigestLine[] {
  return text.split(/\r\n?|\n/).flatMap((line) => {
    if (!line.startsWith('\\')) return parseLine(line.trimStart()) ?? [];
    // That is how sha256sum marks a line whose name has escapes.
    return parseLine(line.slice(1).replace(/\\(.)/g, (_, letter: string) => ESCAPES[letter] ?? letter)) ?? [];
  });
}

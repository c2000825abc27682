// Bases that the user has accepted for an overlay which cannot record that itself. Each is a file, named by a
// digest of the overlay and of its base as that was seen, so a further change of the base is refused again.
import { existsSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { explain, misuse } from '../../base/error.js';
import { userFolder } from '../../base/folders.js';
import { printable } from '../../base/text.js';

export const FINDING_DIGITS = 32;
/** Root's, in a shell and in a service alike, and it counts for every user. */
const SYSTEM_FOLDER = '/var/lib/vdmount-accepted';

/** New entries go into the first. A service has not the variables of a shell, so the defaults always count. */
function folders(): string[] {
  const [chosen, usual] = [userFolder('STATE'), userFolder('STATE', {})];
  const own = process.geteuid!() === 0 ? [chosen].filter((state) => state !== usual) : [chosen, usual];
  return [...own.map((state) => join(state, 'vdmount', 'accepted')), SYSTEM_FOLDER];
}

export function isAccepted(finding: string): boolean {
  return folders().some((folder) => existsSync(join(folder, finding)));
}

/** `overlay` is written down for people, and decides nothing. */
export async function accept(finding: string, overlay: string): Promise<void> {
  if (finding.length !== FINDING_DIGITS || /[^\da-f]/.test(finding))
    throw misuse(`--as-seen takes the ${FINDING_DIGITS} digits that a refusal has printed`);
  const folder = folders()[0]!;
  try {
    await mkdir(folder, { recursive: true });
    await writeFile(join(folder, finding), `${overlay}\n`, { mode: 0o600, flush: true });
  } catch (error) {
    throw explain(error, { image: printable(folder) });
  }
}

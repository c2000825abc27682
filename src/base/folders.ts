// The folders of the user who runs us.
import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';

const NO_HOME = '/nonexistent';
const USUAL = { CACHE: '.cache', CONFIG: '.config', DATA: '.local/share', STATE: '.local/state' };

/** In a container, a user may have neither HOME nor a line in the passwd file, and so no files of settings. */
export function homeFolder(): string {
  try {
    return homedir() || NO_HOME;
  } catch {
    return NO_HOME;
  }
}

/** An XDG base directory, as the variables in `environment` have it. */
export function userFolder(kind: keyof typeof USUAL, environment = process.env): string {
  const chosen = environment[`XDG_${kind}_HOME`] ?? '';
  return isAbsolute(chosen) ? chosen : join(homeFolder(), USUAL[kind]);
}

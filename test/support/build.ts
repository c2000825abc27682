// Many tests run the built command, so every run of vitest first brings dist/ up to date.
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

const SCRIPT = fileURLToPath(new URL('../../scripts/build.js', import.meta.url));
const build = () => void execFileSync(process.execPath, [SCRIPT, '--quick'], { stdio: 'inherit' });

export function setup(project) {
  build();
  project.onTestsRerun(build);
}

// Pastes each page's commands into a shell, in a folder that holds only the files that the page names.
import { readdirSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { monitorLines, PAGES, runnable, textOf } from './manual/markdown.js';
import { PROMISES } from './manual/pages.js';
import { put } from './support/containers.js';
import { expectBytes } from './support/data.js';
import { nginx } from './support/nginx.js';
import { attempt, CLI } from './support/run.js';
import { mountsUnder, scratch } from './support/scratch.js';

const SERVER = 'https://archive.example';
const REMOTE = /^(https:\/\/archive\.example|s3:\/)\//;

/**
 * The reader's machine. What a mount shows is listed just before it ends. QEMU has no screen, and its guest starts
 * once the page's lines have been typed at the prompt. `systemctl` does what the unit would.
 */
const PRELUDE = `
  trap 'echo "failed: $BASH_COMMAND" >&2' ERR
  : >"$HOME/shown"
  vdmount() {
    if [ "$1" = unmount ]; then printf '%s\\n' "$2"/* >>"$HOME/shown"; fi
    '${process.execPath}' '${CLI}' "$@"
  }
  sudo() { "$@"; }
  qemu-system-x86_64() {
    local typed; case "$*" in *'-monitor stdio'*) typed=-S; esac
    printf '%s\\ncont\\n' "$MONITOR" | timeout 100 qemu-system-x86_64 -display none -serial file:"$HOME/serial" $typed "$@"
    cat "$HOME/serial"
  }
  systemctl() {
    local name=\${!#}; local config=etc/vdmount/\${name#vdmount@}.conf
    case "$*" in
      'enable --now vdmount@'*) mkdir -p var/lib/vdmount; vdmount --config "$config" ;;
      'stop vdmount@'*) vdmount unmount "$(sed -n 's/^mountpoint = //p' "$config")" ;;
      *) false ;;
    esac
  }
  id() { command id "\${@/vbox/nobody}"; }`;

/** The bytes of each file of the inputs, by its name or URL. */
async function filesOf(inputs) {
  const files: Record<string, Buffer> = {};
  for (const [name, make] of Object.entries(inputs)) {
    const made = await make();
    for (const [path, bytes] of Object.entries(Buffer.isBuffer(made) ? { '': made } : made))
      files[path ? `${name}/${path}` : name] = Buffer.from(bytes);
  }
  return files;
}

test('every page with commands has its promises listed', () => {
  expect(Object.keys(PROMISES).sort()).toEqual(PAGES.filter((page) => runnable(page).length > 0).sort());
});

test.each(Object.keys(PROMISES))('%s does what it promises', async (page) => {
  const { inputs = {}, shows = [], prints = [], warns, leaves, changes = [], check } = PROMISES[page];
  for (const name of Object.keys(inputs))
    expect(textOf(page), 'an input that it does not name').toContain(name);

  const [at, home] = [scratch(), scratch()];
  const files = Object.entries(await filesOf(inputs));
  const placeOf = (name) => (REMOTE.test(name) ? home('www', name.replace(REMOTE, '')) : at(name));
  for (const [name, bytes] of files) put(placeOf(name), bytes);
  const given = readdirSync(at());
  const server = files.some(([name]) => REMOTE.test(name))
    ? await nginx(home('www'), { tls: true, config: 'dav_methods PUT;' })
    : undefined;

  const script = runnable(page, at()).join('\n');
  for (const [url] of script.matchAll(/\w+:\/\/[^\s/]*/g))
    expect(server && [SERVER, 's3://archive'], 'our server').toContain(url);
  const { code, stdout, stderr } = await attempt(
    'bash',
    ['-eEc', `${PRELUDE}\n${script.replaceAll(SERVER, server?.origin)}`],
    {
      cwd: at(),
      env: {
        HOME: home(),
        MONITOR: monitorLines(page).join('\n'),
        CURL_CA_BUNDLE: server?.caFile,
        NODE_EXTRA_CA_CERTS: server?.caFile,
        AWS_ENDPOINT_URL_S3: server?.origin,
        AWS_ACCESS_KEY_ID: 'ID',
        AWS_SECRET_ACCESS_KEY: 'secret',
        no_proxy: '*',
      },
    },
  );

  expect(code, stdout + stderr).toBe(0);
  expect(stderr.split('\n').filter((line) => line && !warns?.test(line))).toEqual([]);
  if (warns) expect(stderr).toMatch(warns);
  expect(mountsUnder(at())).toEqual([]);
  expect(readdirSync(at()).sort()).toEqual([...given, ...leaves].sort());
  const shown = readFileSync(home('shown'), 'utf8').replaceAll(at(), '').split('\n');
  expect(shown).toEqual(expect.arrayContaining(shows));
  let rest = stdout;
  for (const text of prints) {
    expect(rest).toContain(text);
    rest = rest.slice(rest.indexOf(text) + text.length);
  }
  for (const [name, bytes] of files)
    if (!changes.includes(name)) expectBytes(readFileSync(placeOf(name)), bytes, name);
  await check?.(at, placeOf);
});

import { InvalidArgumentError, Option } from 'commander';
import { collect } from './collect.js';
import { parseSize } from './size.js';

function parseSeconds(text: string): number {
  const [, amount, unit = 's'] = /^(\d+(?:\.\d+)?) ?([smh])?$/.exec(text.trim()) ?? [];
  if (!amount) throw new InvalidArgumentError('Expected seconds, or a time such as 90s, 5m or 2h.');
  return Number(amount) * 60 ** 'smh'.indexOf(unit);
}

/** Each flag's camel-cased name is a field of RemoteOptions. */
export function remoteFlags(): Option[] {
  return [
    new Option('--retry-for <seconds>', 'how long to retry a failing server (default: 60)').argParser(
      parseSeconds,
    ),
    new Option('--ca-file <file>', 'trust the certificate authorities in this PEM file'),
    new Option('--insecure', 'accept any TLS certificate').conflicts('caFile'),
    new Option('--auth-file <file>', 'HTTP credentials: USER:PASSWORD or Bearer TOKEN'),
    new Option('--header-file <file>', 'extra HTTP headers, one "Name: value" a line'),
    new Option('--auth-origin <origin>', 'where those go (default: the URLs typed here)').argParser(collect),
    new Option('--remote-cache <dir>', 'keep fetched blocks in this folder'),
    new Option('--remote-cache-size <size>', 'the most that folder holds (default: 10G)').argParser(
      parseSize,
    ),
    new Option('--assume-unchanged', 'reuse the cache even if the server has no validator, as with NBD'),
    new Option('--offline', 'read remote images from the cache alone'),
    new Option('--record-profile <file>', 'note what is read from servers'),
    new Option('--prefetch <file|url>', 'fetch what a profile noted, ahead of the reader'),
  ];
}

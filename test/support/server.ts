import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onTestFinished } from 'vitest';
import { until } from './run.js';

export async function freePort() {
  const server = createServer().listen(0, '127.0.0.1');
  await once(server, 'listening');
  const { port } = server.address();
  await new Promise((resolve) => server.close(resolve));
  return port;
}

function accepts(address) {
  return new Promise((resolve) => {
    const socket = typeof address === 'number' ? connect(address, '127.0.0.1') : connect(address);
    socket.on('connect', () => resolve(socket.destroy())).on('error', () => resolve(false));
  });
}

/** Starts a foreground server, and waits until its loopback port or unix socket accepts. It ends with the test. */
export async function startServer(program, args, address, options = {}) {
  const child = spawn(program, args.map(String), { stdio: ['ignore', 'ignore', 'pipe'], ...options });
  let errors = '';
  child.stderr?.on('data', (text) => (errors += text));
  await once(child, 'spawn');
  const ended = once(child, 'exit');
  const stop = async (signal = 'SIGTERM') => {
    child.kill(signal);
    const timer = setTimeout(() => child.kill('SIGKILL'), 2000);
    await ended;
    clearTimeout(timer);
  };
  onTestFinished(() => stop());
  await until(() => {
    if (child.exitCode !== null) throw new Error(`${program} exited: ${errors}`);
    return accepts(address);
  }, `${program} to listen`);
  return { child, stop };
}

// systemd's socket activation.

const FIRST_DESCRIPTOR = 3;
const MOST_DESCRIPTORS = 64;

/** The listening sockets that this very process was started with. Children inherit the variables, but not the id. */
export function handedDescriptors(): number[] {
  const { LISTEN_PID, LISTEN_FDS } = process.env;
  const count = Number(LISTEN_PID) === process.pid ? Number(LISTEN_FDS) : 0;
  return Array.from({ length: Math.min(count, MOST_DESCRIPTORS) }, (_, index) => FIRST_DESCRIPTOR + index);
}

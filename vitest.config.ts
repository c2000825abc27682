import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    globalSetup: ['test/support/build.ts', 'test/support/cache-home.ts'],
    exclude: ['test/long/**'],
    // Keeps the developer's own logins out of the tests.
    env: { NETRC: '/dev/null' },
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // Most tests wait on child processes, so a few more workers than a small machine has cores pay off.
    maxWorkers: 3,
  },
});

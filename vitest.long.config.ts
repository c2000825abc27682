import { defineConfig } from 'vitest/config';

const HOUR = 3_600_000;

export default defineConfig({
  test: {
    globalSetup: ['test/support/build.ts', 'test/support/cache-home.ts'],
    include: ['test/long/**/*.test.ts'],
    testTimeout: HOUR,
    hookTimeout: HOUR,
    fileParallelism: false,
  },
});

import { testFailures } from '../remote/one-failure.js';

testFailures(Infinity);

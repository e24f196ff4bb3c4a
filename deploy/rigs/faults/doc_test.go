// Package faults_test runs real processors through crashes, rebalances and outages, and checks
// that they store what an undisturbed one does.
//
// IMAFLOW_TEST_FAULTS sets how many faults to inject, and IMAFLOW_TEST_SEED chooses them.
package faults_test

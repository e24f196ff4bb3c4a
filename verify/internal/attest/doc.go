// Package attest turns hosts' batches into attested records. It frames them, checks their digests,
// replays the PCRs and compares them with quotes. What the records mean is left to appraisers.
//
// The words used here:
//
//   - A batch is one message from a host: some records, a quote, or both.
//   - A round is one call of the engine, with the batches of many hosts.
//   - A wave is the part of a round that is hashed together. It fits the cache, and holds at most
//     one batch of each host.
//   - A visit is the engine at work on one host at one moment, for a batch or a deadline.
//   - A stream is one boot's log. A log that is sent again from record 1 is a new stream, the next
//     generation of that boot.
//   - A branch is the part of a stream that came from one partition.
//   - A watermark is the last record of a branch that a quote covers, in one PCR.
//
// To audit it, start at Engine.wave, which calls each step in order. Only Quote.attest raises a
// watermark, and only Quote.check decides that a key signed a quote.
package attest

package verify_test

import (
	"encoding/json"
	"testing"

	"github.com/imaflow/imaflow/testdata/fixture"
	"github.com/imaflow/imaflow/verify"
)

func TestPublicLogs(t *testing.T) {
	for _, want := range []struct {
		file         string
		records      uint64
		sha1, sha256 string
	}{
		{"keylime-dm-vectors.log", 15, "e8211627e3252c72aff80d4fce14885a34ceea5c", "0abc168c5a7a209eaa5e115a1ac79f6ec528cb65a74888c493610f95ed436a20"},
		{"keylime-dm-verity.log", 2, "34521dffa4f6319e4b63f8c045f1b44bad5ea6c2", "3ab50a8d4bb790df14b6f24fbbd7581fb5fe33269c2098667e9f7e5a9b8c35d1"},
		{"keylime-templates.log", 6, "08be502a6587600eba07de8348cc45be85e43bbb", "91fa4bcb6640bfeea339c79be958f5ecfa0b345788dfa37d78e1593a5e6237cf"},
		{"keylime-tests-rhel-buffers.log", 5, "a0c2c61ff0cb01b8c45a418ebae1e1d47d2ad887", "921ab970b85774accf4743b98464e62576d5ee63189ef78233473d677f740f28"},
		{"ibmtss-bank-sha1.bin", 362, "9be6bac02bf18d09d17e726c2df00bca4e8831ea", "7fac48c81837d6d29046008aef0cdad8c2745cc98c3340cbba9bfdf39b4124b8"},
		{"ibmtss-bank-sha256.bin", 362, "9be6bac02bf18d09d17e726c2df00bca4e8831ea", "7fac48c81837d6d29046008aef0cdad8c2745cc98c3340cbba9bfdf39b4124b8"},
		{"ibmtss-bank-sha384.bin", 362, "9be6bac02bf18d09d17e726c2df00bca4e8831ea", "7fac48c81837d6d29046008aef0cdad8c2745cc98c3340cbba9bfdf39b4124b8"},
		{"ibmtss-bank-sha512.bin", 362, "9be6bac02bf18d09d17e726c2df00bca4e8831ea", "7fac48c81837d6d29046008aef0cdad8c2745cc98c3340cbba9bfdf39b4124b8"},
		{"ibmtss-all-templates.bin", 17, "0ff68e1da514770e85581bffe693809776302a63", "af02ae09413721fddb71250ae26383de73cc78d5df37fbebadacedeaeacddb18"},
		{"ibmacs-ima-sig.bin", 1083, "f8e65e48a831bd650a348836486b8870d46fdf09", "8e769b493d06e4670c39b519fec30d7c369dd84c9b3f9c45b91bbb93cb1f18ae"},
		{"embrave-ima-ng.log", 922, "f044aabfb186d07936d129782114cdd49c938d34", "cb2f0a65d26c57b1680ffbfe2a2fa1c4eaf243183424b983f1574361bd459359"},
		{"embrave-ima-ng.bin", 922, "f044aabfb186d07936d129782114cdd49c938d34", "cb2f0a65d26c57b1680ffbfe2a2fa1c4eaf243183424b983f1574361bd459359"},
		{"isecl-violations-trimmed.log", 101, "70d750b2dcfc7e0c17bdcc6fa01564f129fcd3af", "c08e235d3da8aa59e90993de2791fb31ab4320f17860e022ed3ea9aab52888bd"},
		{"kunpengsecl-legacy-ima.log", 5566, "cccd8cad0fc06d57fa4ee3359e1138f272ee2a2f", "68a36e197a35198dab167c41bb68a1a2efda4fbfd351e6f63d30173e9b4b3811"},
		{"evmutils-boot.log", 3, "84dd8a72820429a0be3d28adffe99fe9bc2580b4", "34cacdb5ac5de31a8887ed22a5142974bd1695bb49331d1cb205d45800080bce"},
		{"evmutils-boot-pcrs-8-9.log", 1, "eb309918579e848d89a02072592233220772fbe9", "cf1375f330b17055e0412f6aa94409958d9d66394b21cbb806da2a9b7d52ea9d"},
		{"imadoc-sigv2-fsverity.log", 1, "b52d15075050a221f1ea7a9a0cb1532f713d2701", "9a2a4810b23fc384533abc12752eefa348bb7fa3eaad0ad0c4ccf1fe94f0f231"},
	} {
		t.Run(want.file, func(t *testing.T) {
			report := verifyFile(t, verify.FileConfig{}, fixture.Public(t, want.file))
			if report.Records != want.records || report.PCRs["sha1"][10] != want.sha1 || report.PCRs["sha256"][10] != want.sha256 {
				t.Errorf("%d records replay to %v", report.Records, report.PCRs)
			}
			if want.file != "ibmacs-ima-sig.bin" {
				wantSerious(t, report.Anomalies)
				return
			}
			if bad := ofKind(report.Anomalies, "template_digest_mismatch"); len(bad) != 1 || bad[0].Record != 1080 {
				t.Errorf("want a mismatch in record 1080 alone, got %+v", bad)
			}
		})
	}
}

func TestPublicLogsInOtherBanks(t *testing.T) {
	for file, values := range map[string]string{
		"ibmtss-bank-sha1.bin":         "sha384:10=e8923687b18847064ff3af89fd7ed088fa03c8b2467f7f8648bab264684575beb92e707d813ed561189492bb4b6e5c8b",
		"ibmtss-bank-sha256.bin":       "sha512:10=698dab0fbb7c4ae0ec4ecae0d3890e9635cc2ba97b9dec459f9ef867b96d858843697c701e580931d6f2cf1e18acb2b3192eb660e871a37cf5b45392086ce807",
		"isecl-violations-trimmed.log": "sha256:10=9751a59a8cdbd1af56b092a1336da722458a05fa318afdd535ec1e505e39387c",
		"ccapi-sha384-index2.log":      "sha384:2=2bf0f23664e604d20ef899d35c483ae0ae900942e33c60d7d4938cf718670fedb55030721e68891b370ad62312e62c28",
	} {
		expected := verify.Evidence{PCRValues: must(verify.ParsePCRValues([]byte(values)))}
		if report := verifyFile(t, verify.FileConfig{Evidence: expected}, fixture.Public(t, file)); report.MatchedRecords != report.Records {
			t.Errorf("%s: %d of %d records match: %v", file, report.MatchedRecords, report.Records, report.PCRs)
		}
	}
}

func TestPublicQuoteOfAnotherPCR(t *testing.T) {
	var public struct {
		Key       string `json:"ak_pem"`
		Nonce     string `json:"nonce_ascii"`
		Quote     []byte `json:"tpms_attest_base64"`
		Signature []byte `json:"tpmt_signature_base64"`
		Values    []byte `json:"tpm2_tools_pcr_file_base64"`
	}
	if err := json.Unmarshal(fixture.Public(t, "keylime-quote-rsa.json"), &public); err != nil {
		t.Fatal(err)
	}
	report := verifyFile(t, verify.FileConfig{
		Key:      must(verify.ParseKey([]byte(public.Key))),
		Evidence: verify.Evidence{Quote: public.Quote, Signature: public.Signature, Nonce: []byte(public.Nonce), PCRValues: must(verify.ParsePCRValues(public.Values))},
	}, fixture.Public(t, "evmutils-boot.log"))
	wantSerious(t, report.Anomalies, "unattested")
	if report.AttestedRecords != 0 {
		t.Errorf("%d records attested", report.AttestedRecords)
	}
}

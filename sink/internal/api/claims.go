package api

import (
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/imaflow/imaflow/sink/internal/ear"
	"github.com/imaflow/imaflow/verify"
)

// longestLife bounds how long a signed answer outlives bad news.
const longestLife = time.Minute

// Values of the trustworthiness claims in draft-ietf-rats-ar4si.
const (
	approved         = 2
	approvedBootOnly = 3
	contraindicated  = 96
	validationFailed = 99
)

var verifier = sync.OnceValue(func() ear.Verifier {
	v := ear.Verifier{Developer: "imaflow", Build: "imaflow"}
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		v.Build += " " + info.Main.Version
	}
	return v
})

func claimsOf(v *verify.Verdict, nonce string, now time.Time) ear.Claims {
	appraisal := ear.Appraisal{Status: ear.None, Summary: ear.Summary{
		Verdict: string(v.Verdict), Reason: v.Reason, BootID: v.BootID, ValidUntil: v.ValidUntil.UTC().Format(time.RFC3339Nano),
		Checked: v.Checked, Labels: v.Labels, KeySource: v.KeySource,
	}}
	switch v.Verdict {
	case verify.Trusted:
		appraisal.Status, appraisal.Vector = ear.Affirming, trustedVector(v)
	case verify.Untrusted:
		appraisal.Status, appraisal.Vector = ear.Contraindicated, untrustedVector(v)
	}
	appraisal.OldStatus = appraisal.Status
	return ear.Claims{
		Profile: ear.Profile, Verifier: verifier(), Host: v.Host, Nonce: nonce, Status: appraisal.Status,
		// Seconds round down, so it never ends after the verdict does.
		IssuedAt: now.Unix(), Expires: max(0, min(v.ValidUntil.Unix(), now.Add(longestLife).Unix())),
		Appraisals: map[string]ear.Appraisal{v.Host: appraisal},
	}
}

// trustedVector approves only what was judged, and has no breach of any severity, waived or not.
func trustedVector(v *verify.Verdict) ear.Vector {
	vector := ear.Vector{Identity: approved}
	if slices.Contains(v.Checked, "devices") {
		vector.Configuration = approved
	}
	if slices.Contains(v.Checked, "boot") {
		if vector.Executables = approvedBootOnly; slices.Contains(v.Checked, "files") {
			vector.Executables = approved
		}
	}
	for i := range v.Findings {
		switch f := &v.Findings[i]; {
		case f.Class == "policy":
			*claimFor(&vector, f) = 0
		case f.State == verify.FindingWaived:
			// What the waiver passes over may hide a breach of either kind.
			vector.Configuration, vector.Executables = 0, 0
		}
	}
	return vector
}

func untrustedVector(v *verify.Verdict) (vector ear.Vector) {
	for i := range v.Findings {
		switch f := &v.Findings[i]; {
		case f.State != verify.FindingOpen || !f.Severity.AtLeast(verify.High):
		case f.Class == "tamper":
			vector.Identity = validationFailed
		case f.Class == "policy":
			*claimFor(&vector, f) = contraindicated
		}
	}
	return vector
}

// claimFor returns the claim that a breach of policy bears on.
func claimFor(vector *ear.Vector, f *verify.Finding) *int {
	if strings.HasPrefix(f.Kind, "file_") || strings.HasPrefix(f.Kind, "boot_") {
		return &vector.Executables
	}
	return &vector.Configuration
}

package api

import (
	"errors"
	"mime"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"

	"github.com/imaflow/imaflow/sink/internal/ear"
	"github.com/imaflow/imaflow/sink/internal/gate"
	"github.com/imaflow/imaflow/sink/internal/lookup"
)

func (a *API) verdict(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Vary", "Accept")
	signed := wantsSigned(r.Header.Values("Accept"))
	nonce, err := nonceIn(r.URL.RawQuery)
	switch {
	case err != nil:
		gate.Refuse(w, http.StatusBadRequest, err.Error())
		return
	case signed && a.Keys == nil:
		gate.Refuse(w, http.StatusNotAcceptable, "this server signs nothing: start it with --signing-key")
		return
	}
	verdict, err := lookup.Host(r.Context(), a.HostDB, hostIn(r.URL.Path))
	if err != nil {
		a.unavailable(w, r, err)
		return
	}
	a.metrics.verdicts.WithLabelValues(string(verdict.Verdict)).Inc()
	if !signed {
		writeJSON(w, "application/json", verdict)
		return
	}
	keys, _ := a.Keys.Get()
	token, err := keys.Sign(claimsOf(&verdict, nonce, time.Now()))
	if err != nil {
		gate.Refuse(w, http.StatusInternalServerError, "cannot sign the answer: "+err.Error())
		return
	}
	write(w, ear.MediaType, []byte(token))
}

func nonceIn(rawQuery string) (string, error) {
	query, err := url.ParseQuery(rawQuery)
	switch nonces := query["nonce"]; {
	case err != nil || len(nonces) == 0:
		return "", err
	case len(nonces) > 1:
		return "", errors.New("give one nonce")
	default:
		return nonces[0], ear.CheckNonce(nonces[0])
	}
}

// wantsSigned reports whether Accept headers name the signed form, and like plain JSON no better.
func wantsSigned(headers []string) bool {
	quality := map[string]float64{}
	for choice := range strings.SplitSeq(strings.Join(headers, ","), ",") {
		// A profile has a comma, so a parameter may have been cut short. The type is returned all the same.
		mediaType, params, _ := mime.ParseMediaType(choice)
		weight, err := strconv.ParseFloat(params["q"], 64)
		if err != nil {
			weight = 1
		}
		quality[mediaType] = weight
	}
	return quality[ear.MediaType] > 0 && quality[ear.MediaType] >= quality["application/json"]
}

func (a *API) publishKeys(w http.ResponseWriter, _ *http.Request) {
	public := jose.JSONWebKeySet{Keys: []jose.JSONWebKey{}}
	if a.Keys != nil {
		keys, _ := a.Keys.Get()
		public = keys.Public
	}
	writeJSON(w, "application/jwk-set+json", public)
}

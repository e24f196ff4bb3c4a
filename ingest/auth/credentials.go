package auth

import (
	"bytes"
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"os"
	"strings"
	"time"
)

// No error in this file quotes its input, or wraps one of encoding/json, which might.

func parseToken(data []byte) (token string, expires time.Time, err error) {
	token = strings.TrimPrefix(string(data), "Bearer ")
	if bytes.HasPrefix(data, []byte("{")) {
		var answer struct {
			AccessToken string `json:"access_token"`
			// Some endpoints give this number as a string.
			ExpiresIn json.Number `json:"expires_in"`
		}
		if json.Unmarshal(data, &answer) != nil || answer.AccessToken == "" {
			return "", expires, errors.New("the JSON has no access_token")
		}
		token = answer.AccessToken
		if seconds, err := answer.ExpiresIn.Int64(); err == nil {
			expires = time.Now().Add(time.Duration(seconds) * time.Second)
		}
	}
	if token == "" || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", expires, errors.New("a token must be one word of printable ASCII")
	}
	return token, cmp.Or(jwtExpiry(token), expires), nil
}

// jwtExpiry returns the zero time for a token of another kind.
func jwtExpiry(token string) time.Time {
	var claims struct{ Exp float64 }
	if parts := strings.Split(token, "."); len(parts) == 3 {
		if payload, err := base64.RawURLEncoding.DecodeString(parts[1]); err == nil && json.Unmarshal(payload, &claims) == nil && claims.Exp > 0 {
			return time.UnixMilli(int64(claims.Exp * 1000))
		}
	}
	return time.Time{}
}

type awsKeys struct{ AccessKeyID, SecretAccessKey, SessionToken string }

func parseAWSKeys(data []byte) (awsKeys, time.Time, error) {
	var saved struct {
		awsKeys
		Expiration time.Time
	}
	if json.Unmarshal(data, &saved) != nil || saved.AccessKeyID == "" || saved.SecretAccessKey == "" {
		return awsKeys{}, time.Time{}, errors.New("they must be JSON with AccessKeyId and SecretAccessKey, as `aws configure export-credentials` prints")
	}
	return saved.awsKeys, saved.Expiration, nil
}

func awsKeysFromEnvironment(context.Context) (awsKeys, error) {
	keys := awsKeys{os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY"), os.Getenv("AWS_SESSION_TOKEN")}
	if keys.AccessKeyID == "" || keys.SecretAccessKey == "" {
		return keys, errors.New("no AWS credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or name a file or a command that gives them")
	}
	return keys, nil
}

package backend

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"strings"

	"github.com/minio/minio-go/v7"
)

// advice says what to do about the error codes whose HTTP status would mislead.
var advice = map[string]string{
	"RequestTimeTooSkewed": "set this machine's clock",
	"ExpiredToken":         "renew AWS_SESSION_TOKEN, or the profile's credentials",
	"InvalidObjectState":   "the object is in cold storage; have the provider restore it, and exempt the archive from that lifecycle rule",
}

// explain turns the server's answer into the errors that Backend promises, or adds what to do about it.
// It goes by the code where it can: the join of an upload's parts reports its errors under status 200.
func (b *bucket) explain(name string, err error) error {
	answer, ok := errors.AsType[minio.ErrorResponse](err)
	switch {
	case err == nil, errors.Is(err, fs.ErrExist):
		return err
	case !ok && isTransport(err):
		return fmt.Errorf("%w; check the network and the endpoint, and AWS_CA_BUNDLE if the server has a private certificate", err)
	case !ok:
		return err
	case answer.Code == minio.NoSuchBucket:
		return fmt.Errorf("%s has no bucket %s; create it, or check the endpoint", b.client.EndpointURL(), b.name)
	case answer.Code == minio.NoSuchKey:
		return fmt.Errorf("%s: %w", name, fs.ErrNotExist)
	case answer.Code == minio.PreconditionFailed, answer.StatusCode == http.StatusPreconditionFailed:
		return fmt.Errorf("%s: %w", name, fs.ErrExist)
	case answer.Code == "ConditionalRequestConflict", answer.Code == minio.NoSuchUpload, answer.StatusCode == http.StatusConflict:
		return fmt.Errorf("%s: %w (%s)", name, ErrUnsettled, answer.Code)
	case answer.StatusCode == http.StatusForbidden && b.anonymous != nil:
		return b.anonymous
	}
	words := fmt.Sprintf("%s: the server answered %s", name, answer.Code)
	// A proxy's whole error page may stand in for the message.
	if message := strings.TrimSuffix(answer.Message, "."); message != answer.Code && message != "" && !strings.ContainsAny(message, "<\n") {
		words += ": " + message
	}
	switch {
	case advice[answer.Code] != "":
		words += "; " + advice[answer.Code]
	case answer.Region != "" && (answer.StatusCode/100 == 3 || answer.Code == minio.AuthorizationHeaderMalformed || answer.Code == minio.InvalidRegion):
		words += "; set AWS_REGION=" + answer.Region
	case answer.StatusCode/100 == 3:
		words += "; check the endpoint and AWS_REGION"
	case answer.StatusCode == http.StatusForbidden, answer.StatusCode == http.StatusUnauthorized:
		words += "; check the credentials, the region and the bucket's policy"
	}
	return errors.New(words)
}

func isTransport(err error) bool {
	_, ok := errors.AsType[*url.Error](err)
	return ok
}

// notImplemented reports whether the server lacks a feature, which not all say with status 501.
func notImplemented(err error) bool {
	answer := minio.ToErrorResponse(err)
	return answer.Code == minio.NotImplemented || answer.StatusCode == http.StatusNotImplemented
}

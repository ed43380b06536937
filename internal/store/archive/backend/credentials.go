package backend

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/minio/minio-go/v7/pkg/credentials"

	"afterlook/formats/control"
)

var errNoCredentials = errors.New("no S3 credentials were found; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, " +
	"or AWS_PROFILE, or use this machine's role with --instance-credentials")

// findCredentials takes the first source that the user has set up, or fails with errNoCredentials.
// The library's own chain hides why a source failed, and would go on to act under the next one's name.
func findCredentials(conf control.Archive) (*credentials.Credentials, error) {
	env := credentials.NewEnvAWS()
	if keys, _ := env.GetWithContext(nil); keys.AccessKeyID != "" && keys.SecretAccessKey != "" {
		return env, nil
	} else if keys.AccessKeyID != "" || keys.SecretAccessKey != "" {
		return nil, errors.New("only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY is set; export both")
	}
	file := credentials.NewFileAWSCredentials("", "")
	keys, err := file.GetWithContext(nil)
	switch profile := os.Getenv("AWS_PROFILE"); {
	case err == nil && keys.AccessKeyID != "":
		return file, nil
	case err != nil && profile != "":
		return nil, fmt.Errorf("AWS_PROFILE=%s: %w; check ~/.aws/credentials and ~/.aws/config", profile, err)
	case conf.InstanceCredentials:
		return credentials.New(&role{}), nil
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%w\nthe default profile: %s", errNoCredentials, err.Error())
	}
	return nil, errNoCredentials
}

// role asks the machine's or container's metadata service.
type role struct{ credentials.IAM }

func (r *role) RetrieveWithCredContext(cc *credentials.CredContext) (credentials.Value, error) {
	keys, err := r.IAM.RetrieveWithCredContext(cc)
	if err != nil {
		// Not wrapped, so that a missing token file cannot pass for a missing object.
		err = fmt.Errorf("this machine's role gave no S3 credentials: %s; attach a role, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY", err.Error())
	}
	return keys, err
}

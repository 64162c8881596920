function [H, info] = beamscore_estimate(Y, P, noise_var, varargin)
%BEAMSCORE_ESTIMATE Estimate H from Y = H*P + N with a beamscore service.
%   H = BEAMSCORE_ESTIMATE(Y, P, NOISE_VAR) takes Y as n_rx x n_p, or as
%   n_rx x n_p x pages for a batch. P is n_tx x n_p, 'dft' or 'identity'.
%   NOISE_VAR is the variance per complex entry of Y: one number, one for each
%   page, or [] to have it estimated. H is n_rx x n_tx, with the pages of Y.
%
%   [H, INFO] = BEAMSCORE_ESTIMATE(...) also returns err_var, noise_var, snr_db,
%   k_hat, steps, model, warnings, latency_ms_total and each stage's latency.
%
%   Further options are name-value pairs:
%     'channel_power', 'snr_db', 'delta', 'model'   as the service takes them
%     'url'       default: $BEAMSCORE_URL, or http://127.0.0.1:8000
%     'api_key'   default: $BEAMSCORE_API_KEY
%     'timeout'   in seconds, default 60
%
%   It needs curl, and no toolbox. Octave's webwrite cannot send a binary body,
%   and hides the reason of an error.

  if nargin < 2 || mod(numel(varargin), 2) ~= 0
    error('beamscore:usage', 'Call it as beamscore_estimate(Y, P, noise_var, ''name'', value, ...).');
  end
  request = struct();
  request.Y = as_saved(Y);
  request.P = as_saved(P);
  if nargin >= 3
    request.noise_var = as_saved(noise_var);
  end
  link = struct('url', getenv('BEAMSCORE_URL'), 'api_key', getenv('BEAMSCORE_API_KEY'), 'timeout', 60);
  for i = 1:2:numel(varargin)
    name = lower(char(varargin{i}));
    if isfield(link, name)
      link.(name) = as_saved(varargin{i + 1});
    elseif any(strcmp(name, {'channel_power', 'snr_db', 'delta', 'model'}))
      request.(name) = as_saved(varargin{i + 1});
    else
      error('beamscore:usage', 'Unknown option ''%s''; see help beamscore_estimate.', name);
    end
  end
  if isempty(link.url)
    link.url = 'http://127.0.0.1:8000';
  end

  info = post(request, link);
  H = info.H;
  info = rmfield(info, 'H');
  if ~isempty(info.warnings)
    warning('beamscore:doubt', '%s', info.warnings);
  end
end

function value = as_saved(value)
  if isa(value, 'string')
    value = char(value);
  elseif isnumeric(value)
    value = full(value);
  end
end

function reply = post(request, link)
  base = tempname();
  files = strcat(base, {'-request.mat', '-reply.mat', '.curl'});
  cleanup = onCleanup(@() remove(files));
  save('-v6', files{1}, '-struct', 'request');

  % Everything goes to curl in a file, so that no shell reads the URL or the key.
  settings = {
    'url', [regexprep(link.url, '/+$', '') '/v1/estimate']
    'data-binary', ['@' files{1}]
    'output', files{2}
    'header', 'Content-Type: application/x-matlab-data'
    'header', 'Expect:'
    'max-time', sprintf('%g', link.timeout)
    'write-out', 'status %{http_code}'
  };
  if ~isempty(link.api_key)
    settings(end + 1, :) = {'header', ['Authorization: Bearer ' strtrim(link.api_key)]};
  end
  file = fopen(files{3}, 'w');
  for i = 1:size(settings, 1)
    if any(double(settings{i, 2}) < 32)
      fclose(file);
      error('beamscore:usage', 'The URL and the API key must each be one line of text.');
    end
    fprintf(file, '%s = "%s"\n', settings{i, 1}, strrep(strrep(settings{i, 2}, '\', '\\'), '"', '\"'));
  end
  fclose(file);

  [failed, output] = system(['curl -q --silent --show-error --globoff --config "' files{3} '" 2>&1']);
  if failed
    error('beamscore:connection', ...
          'The call to %s failed; check that curl is installed and that beamscore serve runs there. %s', ...
          link.url, strtrim(strrep(output, 'status 000', '')));
  end
  status = regexp(output, 'status (\d+)', 'tokens', 'once');
  if ~strcmp(status{1}, '200')
    error('beamscore:refused', 'beamscore answered %s: %s', status{1}, reason(files{2}));
  end
  reply = load(files{2});
end

function text = reason(file)
  text = '';
  try
    text = fileread(file);
    body = jsondecode(text);
    text = body.detail;
  catch
    % Not the service's JSON: a proxy's page is shown as it is.
  end
end

function remove(files)
  for i = 1:numel(files)
    if exist(files{i}, 'file')
      delete(files{i});
    end
  end
end
